// Package object holds Git's object formats: ids, commits, trees and tags. It does no I/O.
package object

import (
	"bytes"
	"encoding/hex"
	"fmt"
)

// Format is the hash function that names a repository's objects.
type Format uint8

// The object formats.
const (
	SHA1 Format = iota
	SHA256
)

const (
	sha1Size   = 20
	sha256Size = 32
)

// ParseFormat reads a format by the name Git gives it.
func ParseFormat(name string) (Format, error) {
	switch name {
	case "sha1":
		return SHA1, nil
	case "sha256":
		return SHA256, nil
	}
	return SHA1, fmt.Errorf("unknown object format %q", name)
}

func (f Format) String() string {
	if f == SHA256 {
		return "sha256"
	}
	return "sha1"
}

// Size is the length of a raw id.
func (f Format) Size() int {
	if f == SHA256 {
		return sha256Size
	}
	return sha1Size
}

// HexSize is the length of a written id.
func (f Format) HexSize() int { return 2 * f.Size() }

// Zero is the all-zero id, which stands for "no object".
func (f Format) Zero() ID { return ID{format: f} }

// FromRaw takes an id from the start of raw, which must hold at least Size bytes.
func (f Format) FromRaw(raw []byte) ID {
	id := ID{format: f}
	if f == SHA256 {
		id.hash = [sha256Size]byte(raw)
	} else {
		*(*[sha1Size]byte)(id.hash[:]) = [sha1Size]byte(raw)
	}
	return id
}

// FromHex reads a full id of this format.
func (f Format) FromHex(text []byte) (ID, error) {
	id := ID{format: f}
	if len(text) == f.HexSize() {
		if _, err := hex.Decode(id.hash[:], text); err == nil {
			return id, nil
		}
	}
	return f.Zero(), fmt.Errorf("%.80q is not a %s object id", string(text), f)
}

// Parse is FromHex for a string.
func (f Format) Parse(text string) (ID, error) { return f.FromHex([]byte(text)) }

// ID names an object. IDs of one format compare with ==.
type ID struct {
	hash   [sha256Size]byte
	format Format
}

// ParseID reads a full id, taking the format from its length.
func ParseID(text string) (ID, error) {
	if len(text) == SHA256.HexSize() {
		return SHA256.Parse(text)
	}
	return SHA1.Parse(text)
}

// Format is the hash function that made the id.
func (id ID) Format() Format { return id.format }

// IsZero reports whether id is the all-zero id of either format.
func (id ID) IsZero() bool { return id.hash == [sha256Size]byte{} }

// Raw returns the id's bytes.
func (id ID) Raw() []byte { return id.hash[:id.format.Size()] }

// AppendHex appends the written form.
func (id ID) AppendHex(dst []byte) []byte { return hex.AppendEncode(dst, id.Raw()) }

func (id ID) String() string { return hex.EncodeToString(id.Raw()) }

// Short is an abbreviation for messages.
func (id ID) Short() string { return id.String()[:12] }

// Compare orders ids by their bytes.
func (id ID) Compare(other ID) int { return bytes.Compare(id.hash[:], other.hash[:]) }

// MarshalText writes the id in hexadecimal.
func (id ID) MarshalText() ([]byte, error) { return id.AppendHex(nil), nil }

// UnmarshalText reads an id of either format.
func (id *ID) UnmarshalText(text []byte) (err error) {
	*id, err = ParseID(string(text))
	return err
}
