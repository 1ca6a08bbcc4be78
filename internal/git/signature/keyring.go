package signature

import (
	"bytes"
	"errors"

	"github.com/ProtonMail/go-crypto/openpgp"
)

// Keyring is a set of public keys. The zero value is empty. Once filled it may verify concurrently.
type Keyring struct {
	ssh       map[string]string // owners, by the key's wire form
	pgp       openpgp.EntityList
	pgpOwners map[*openpgp.Entity]string
}

// Add takes keys of one owner: authorized_keys lines, or OpenPGP public keys, armored or binary.
func (k *Keyring) Add(owner string, data []byte) error {
	switch {
	case len(bytes.TrimSpace(data)) == 0:
		return errors.New("no key found")
	case bytes.Contains(data, []byte(pgpKeyArmor)):
		return k.addArmoredPGP(owner, data)
	case data[0]&0x80 != 0: // set in the first byte of every OpenPGP packet
		return k.addPGP(owner, bytes.NewReader(data))
	}
	return k.addAuthorizedKeys(owner, data)
}
