package signature

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	pgperrors "github.com/ProtonMail/go-crypto/openpgp/errors"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
)

const pgpKeyArmor = "-----BEGIN PGP PUBLIC KEY BLOCK-----"

func (k *Keyring) verifyPGP(payload, armored []byte) Result {
	raw, sig, ok := readPGPSignature(armored)
	if !ok {
		return Result{Status: Unchecked}
	}
	result := Result{Status: Unchecked, Key: fmt.Sprintf("%016X", *sig.IssuerKeyId)}
	keys := k.pgp.KeysByIdUsage(*sig.IssuerKeyId, packet.KeyFlagSign)
	if len(keys) == 0 {
		return result
	}
	// A signer whose clock is ahead of ours has not made an invalid signature.
	now := time.Now()
	if sig.CreationTime.After(now) {
		now = sig.CreationTime
	}
	config := &packet.Config{Time: func() time.Time { return now }}
	entity, err := openpgp.CheckDetachedSignature(k.pgp, bytes.NewReader(payload), bytes.NewReader(raw), config)
	if entity == nil {
		entity = keys[0].Entity
	}
	if identity := entity.PrimaryIdentity(); identity != nil {
		result.Signer = identity.Name
	}
	result.Status = pgpStatus(err)
	result.Owner = k.pgpOwners[entity]
	return result
}

func pgpStatus(err error) Status {
	switch {
	case err == nil:
		return Good
	case errors.Is(err, pgperrors.ErrKeyRevoked):
		return RevokedKey
	case errors.Is(err, pgperrors.ErrKeyExpired):
		return ExpiredKey
	case errors.Is(err, pgperrors.ErrSignatureExpired):
		return Expired
	}
	return Bad
}

// readPGPSignature accepts exactly one signature, as Git does.
func readPGPSignature(armored []byte) (raw []byte, sig *packet.Signature, ok bool) {
	block, err := armor.Decode(bytes.NewReader(armored))
	if err != nil {
		return nil, nil, false
	}
	if raw, err = io.ReadAll(block.Body); err != nil {
		return nil, nil, false
	}
	rest := bytes.NewReader(raw)
	first, err := packet.Read(rest)
	sig, ok = first.(*packet.Signature)
	return raw, sig, ok && err == nil && sig.IssuerKeyId != nil && rest.Len() == 0
}

func (k *Keyring) addArmoredPGP(owner string, data []byte) error {
	for _, rest := range bytes.Split(data, []byte(pgpKeyArmor))[1:] {
		block, err := armor.Decode(io.MultiReader(bytes.NewReader([]byte(pgpKeyArmor)), bytes.NewReader(rest)))
		if err != nil {
			return fmt.Errorf("damaged OpenPGP key: %w", err)
		}
		if err := k.addPGP(owner, block.Body); err != nil {
			return err
		}
	}
	return nil
}

func (k *Keyring) addPGP(owner string, packets io.Reader) error {
	entities, err := openpgp.ReadKeyRing(packets)
	if err != nil {
		return fmt.Errorf("unusable OpenPGP key: %w", err)
	}
	if k.pgpOwners == nil {
		k.pgpOwners = map[*openpgp.Entity]string{}
	}
	for _, entity := range entities {
		k.pgp = append(k.pgp, entity)
		k.pgpOwners[entity] = owner
	}
	return nil
}

// AddGnuPGHome takes the public keys of a GnuPG home directory: by default $GNUPGHOME, or ~/.gnupg.
// A home without a keyring adds nothing. The database of keyboxd is not read.
func (k *Keyring) AddGnuPGHome(dir string) error {
	if dir == "" {
		if dir = os.Getenv("GNUPGHOME"); dir == "" {
			dir = filepath.Join(os.Getenv("HOME"), ".gnupg")
		}
	}
	var failures []error
	for _, name := range []string{"pubring.kbx", "pubring.gpg"} {
		data, err := os.ReadFile(filepath.Join(dir, name))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		for _, block := range keyBlocks(data) {
			failures = append(failures, k.addPGP("", bytes.NewReader(block)))
		}
	}
	return errors.Join(failures...)
}

// keyBlocks returns the OpenPGP packets in a keyring file. A keybox is a row of records, each of
// which starts with its length, its type, and the offset and length of its packets.
func keyBlocks(file []byte) (blocks [][]byte) {
	const recordHead, typeOpenPGP = 16, 2
	if len(file) < recordHead {
		return nil
	}
	if string(file[8:12]) != "KBXf" {
		return [][]byte{file}
	}
	for len(file) >= recordHead {
		field := func(at int) int64 { return int64(binary.BigEndian.Uint32(file[at:])) }
		size, start, end := field(0), field(8), field(8)+field(12)
		if size < recordHead || size > int64(len(file)) {
			break
		}
		if file[4] == typeOpenPGP && end <= size {
			blocks = append(blocks, file[start:end])
		}
		file = file[size:]
	}
	return blocks
}
