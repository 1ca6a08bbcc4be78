package object

import (
	"errors"
	"fmt"
	"io"
)

// Type is the kind of an object. The values are those of the pack format.
type Type uint8

// The object types.
const (
	TypeCommit Type = iota + 1
	TypeTree
	TypeBlob
	TypeTag
)

var typeNames = [...]string{TypeCommit: "commit", TypeTree: "tree", TypeBlob: "blob", TypeTag: "tag"}

// ParseType reads a type by its name.
func ParseType(name string) (Type, error) {
	for t := TypeCommit; t <= TypeTag; t++ {
		if typeNames[t] == name {
			return t, nil
		}
	}
	return 0, fmt.Errorf("unknown object type %.40q", name)
}

// Valid reports whether t is one of the four object types.
func (t Type) Valid() bool { return t >= TypeCommit && t <= TypeTag }

func (t Type) String() string {
	if !t.Valid() {
		return fmt.Sprintf("type %d", uint8(t))
	}
	return typeNames[t]
}

// Reader gives access to stored objects. It is safe for concurrent use.
type Reader interface {
	// Stat returns an object's type and size without reading its content.
	Stat(ID) (Type, int64, error)
	// Read returns a whole object. The bytes may be shared, so callers must not change them.
	Read(ID) (Type, []byte, error)
	// Stream reads an object of any size in bounded memory.
	Stream(ID) (Type, int64, io.ReadCloser, error)
}

// ErrMissing matches every MissingError.
var ErrMissing = errors.New("object is missing")

// MissingError says which object is not there.
type MissingError struct{ ID ID }

func (e MissingError) Error() string { return "object " + e.ID.String() + " is missing" }

// Unwrap makes the error match ErrMissing.
func (MissingError) Unwrap() error { return ErrMissing }

// TypeError says that an object is not of the type that its use requires.
type TypeError struct {
	ID        ID
	Got, Want Type
}

func (e TypeError) Error() string {
	return fmt.Sprintf("object %s is a %s, not a %s", e.ID, e.Got, e.Want)
}

// ReadAs reads an object that must be of the given type.
func ReadAs(objects Reader, id ID, want Type) ([]byte, error) {
	// Asking for the type first keeps a huge blob out of memory when a tree is expected.
	got, _, err := objects.Stat(id)
	if err != nil {
		return nil, err
	}
	if got != want {
		return nil, TypeError{ID: id, Got: got, Want: want}
	}
	_, data, err := objects.Read(id)
	return data, err
}
