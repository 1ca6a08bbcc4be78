package nostr

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"strings"

	"packd/internal/base/npub"
)

// ID names an event: the SHA-256 of what its author signed.
type ID [32]byte

// PubKey is an author's BIP-340 public key.
type PubKey [32]byte

// Signature is a BIP-340 signature.
type Signature [64]byte

// ParseID reads 64 lowercase hexadecimal digits.
func ParseID(text string) (id ID, err error) {
	err = decodeHex(id[:], text, "an event id")
	return id, err
}

// ParsePubKey reads 64 lowercase hexadecimal digits.
func ParsePubKey(text string) (key PubKey, err error) {
	err = decodeHex(key[:], text, "a public key")
	return key, err
}

// ParseNpub reads a public key in its one canonical NIP-19 spelling.
func ParseNpub(text string) (PubKey, error) { return npub.Decode(text) }

// Npub is the key as people write it (NIP-19).
func (k PubKey) Npub() string { return npub.Encode(k) }

func (k PubKey) String() string { return hex.EncodeToString(k[:]) }
func (id ID) String() string    { return hex.EncodeToString(id[:]) }

// IsZero reports whether id is unset.
func (id ID) IsZero() bool { return id == ID{} }

// Compare orders ids by their bytes.
func (id ID) Compare(other ID) int { return bytes.Compare(id[:], other[:]) }

// MarshalText writes the id in hexadecimal.
func (id ID) MarshalText() ([]byte, error) { return []byte(id.String()), nil }

// UnmarshalText reads what ParseID reads.
func (id *ID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseID(string(text))
	return err
}

// MarshalText writes the key in hexadecimal.
func (k PubKey) MarshalText() ([]byte, error) { return []byte(k.String()), nil }

// UnmarshalText reads what ParsePubKey reads.
func (k *PubKey) UnmarshalText(text []byte) (err error) {
	*k, err = ParsePubKey(string(text))
	return err
}

// UnmarshalText reads 128 lowercase hexadecimal digits.
func (s *Signature) UnmarshalText(text []byte) error {
	return decodeHex(s[:], string(text), "a signature")
}

func decodeHex(dst []byte, text, what string) error {
	if len(text) == 2*len(dst) && !strings.ContainsAny(text, "ABCDEF") {
		if _, err := hex.Decode(dst, []byte(text)); err == nil {
			return nil
		}
	}
	clear(dst)
	return fmt.Errorf("%.80q is not %s (%d lowercase hexadecimal digits)", text, what, 2*len(dst))
}
