package account

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"golang.org/x/crypto/ssh"

	"packd/internal/base/display"
	"packd/internal/base/textfile"
)

const (
	pgpHeader  = "-----BEGIN PGP PUBLIC KEY BLOCK-----"
	ssh2Header = "---- BEGIN SSH2 PUBLIC KEY ----"
)

var errPrivateKey = errors.New("this is a private key: give the public one, from the .pub file or from `gpg --export --armor`")

// ParseKeys reads a file of public keys: OpenSSH lines, the RFC 4716 form that PuTTY saves, or
// OpenPGP keys, armored or binary.
func ParseKeys(data []byte) ([]Key, error) {
	decoded, err := textfile.Decode(data)
	if err != nil {
		if entities, notPGP := openpgp.ReadKeyRing(bytes.NewReader(data)); notPGP == nil && len(entities) > 0 {
			return pgpKeys(entities)
		}
		// Keys are ASCII, so a comment in some code page need not stand in their way.
		if decoded, err = textfile.Decode(bytes.ToValidUTF8(data, []byte("?"))); err != nil {
			return nil, err
		}
	}
	lines := strings.Split(strings.ReplaceAll(string(decoded), "\u00a0", " "), "\n")
	for i := range lines {
		lines[i] = strings.TrimSpace(lines[i])
	}
	switch text := strings.Join(lines, "\n"); {
	case strings.Contains(text, "PRIVATE KEY"), strings.HasPrefix(text, "PuTTY-User-Key-File"):
		return nil, errPrivateKey
	case strings.Contains(text, pgpHeader):
		return parseArmored(text)
	case strings.Contains(text, ssh2Header):
		return parseSSH2(text)
	}
	return parseOpenSSH(lines)
}

func parseOpenSSH(lines []string) (keys []Key, err error) {
	for i, line := range lines {
		if line == "" || line[0] == '#' {
			continue
		}
		public, comment, options, _, err := ssh.ParseAuthorizedKey([]byte(line))
		if err != nil {
			return nil, fmt.Errorf(`line %d is not a public key: each key is one unbroken line, like "ssh-ed25519 AAAA... comment"`, i+1)
		}
		if len(options) > 0 {
			return nil, fmt.Errorf("line %d has options before its key, which packd would not enforce: remove them", i+1)
		}
		key, err := sshKey(public, comment)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		keys = append(keys, key)
	}
	if len(keys) == 0 {
		return nil, errors.New("it holds no key")
	}
	return keys, nil
}

func parseSSH2(text string) (keys []Key, err error) {
	for _, block := range strings.Split(strings.ReplaceAll(text, "\\\n", ""), ssh2Header)[1:] {
		block, _, _ = strings.Cut(block, "---- END")
		var body, comment string
		for line := range strings.SplitSeq(block, "\n") {
			if name, value, isHeader := strings.Cut(line, ":"); !isHeader {
				body += line
			} else if strings.EqualFold(name, "Comment") {
				comment = strings.Trim(value, ` "`)
			}
		}
		wire, err := base64.StdEncoding.DecodeString(body)
		if err != nil {
			return nil, fmt.Errorf("the SSH2 key is damaged: %w", err)
		}
		public, err := ssh.ParsePublicKey(wire)
		if err != nil {
			return nil, fmt.Errorf("the SSH2 key is damaged: %w", err)
		}
		key, err := sshKey(public, comment)
		if err != nil {
			return nil, err
		}
		keys = append(keys, key)
	}
	return keys, nil
}

func sshKey(public ssh.PublicKey, comment string) (Key, error) {
	if _, isCertificate := public.(*ssh.Certificate); isCertificate {
		return Key{}, errors.New("this is an SSH certificate: give the key itself")
	}
	return Key{
		Kind:        SSHKey,
		Fingerprint: Fingerprint(ssh.FingerprintSHA256(public)),
		Comment:     display.Safe(comment),
		Public:      strings.TrimSpace(string(ssh.MarshalAuthorizedKey(public))),
	}, nil
}

func parseArmored(text string) ([]Key, error) {
	var all openpgp.EntityList
	for _, block := range strings.Split(text, pgpHeader)[1:] {
		entities, err := openpgp.ReadArmoredKeyRing(strings.NewReader(pgpHeader + block))
		if err != nil {
			return nil, fmt.Errorf("the OpenPGP key is damaged, so export it again: %w", err)
		}
		all = append(all, entities...)
	}
	if len(all) == 0 {
		return nil, errors.New("it holds no key")
	}
	return pgpKeys(all)
}

func pgpKeys(entities openpgp.EntityList) (keys []Key, err error) {
	for _, entity := range entities {
		if entity.PrivateKey != nil {
			return nil, errPrivateKey
		}
		var text strings.Builder
		armored, err := armor.Encode(&text, openpgp.PublicKeyType, nil)
		if err != nil {
			return nil, err
		}
		if err := errors.Join(entity.Serialize(armored), armored.Close()); err != nil {
			return nil, err
		}
		key := Key{Kind: OpenPGPKey, Fingerprint: Fingerprint(fmt.Sprintf("%X", entity.PrimaryKey.Fingerprint)), Public: text.String()}
		if identity := entity.PrimaryIdentity(); identity != nil {
			key.Comment = display.Safe(identity.Name)
		}
		keys = append(keys, key)
	}
	return keys, nil
}
