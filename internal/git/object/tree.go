package object

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"iter"
	"strings"
)

// Mode is the file mode of a tree entry.
type Mode uint32

// The modes that Git writes.
const (
	ModeTree       Mode = 0o040000
	ModeFile       Mode = 0o100644
	ModeExecutable Mode = 0o100755
	ModeSymlink    Mode = 0o120000
	ModeSubmodule  Mode = 0o160000

	modeKind Mode = 0o170000
)

// Canonical maps any stored mode to one of the five, as Git does when it reads a tree.
func (m Mode) Canonical() Mode {
	switch kind := m & modeKind; kind {
	case ModeTree, ModeSymlink:
		return kind
	case ModeFile & modeKind:
		if m&0o100 != 0 {
			return ModeExecutable
		}
		return ModeFile
	}
	return ModeSubmodule
}

// IsTree reports whether the entry is a directory.
func (m Mode) IsTree() bool { return m&modeKind == ModeTree }

// Type is the type of the object that an entry names. A submodule's commit lives elsewhere.
func (m Mode) Type() Type {
	switch m & modeKind {
	case ModeTree:
		return TypeTree
	case ModeFile & modeKind, ModeSymlink:
		return TypeBlob
	}
	return TypeCommit
}

// Entry is one line of a tree. Name borrows the tree's bytes.
type Entry struct {
	Mode Mode
	Name []byte
	ID   ID
}

// Tree is the content of a tree object, or what remains of it to be read.
type Tree struct {
	Format Format
	Data   []byte
}

// ErrBadTree reports bytes that are not a sequence of tree entries.
var ErrBadTree = errors.New("malformed tree entry")

// ErrNoEntry reports a path that a tree does not hold.
var ErrNoEntry = errors.New("no such path")

// ReadTree reads a tree by id.
func ReadTree(objects Reader, id ID) (Tree, error) {
	data, err := ReadAs(objects, id, TypeTree)
	return Tree{Format: id.format, Data: data}, err
}

// Empty reports whether no entry remains.
func (t Tree) Empty() bool { return len(t.Data) == 0 }

// Next removes the first entry and returns it.
func (t *Tree) Next() (Entry, error) {
	data := t.Data
	var mode Mode
	at := 0
	for ; at < len(data) && data[at]-'0' < 8; at++ {
		mode = mode<<3 | Mode(data[at]-'0')
	}
	if at == 0 || at == len(data) || data[at] != ' ' {
		return Entry{}, ErrBadTree
	}
	data = data[at+1:]
	nameLen := bytes.IndexByte(data, 0)
	end := nameLen + 1 + t.Format.Size()
	if nameLen <= 0 || end > len(data) {
		return Entry{}, ErrBadTree
	}
	t.Data = data[end:]
	return Entry{Mode: mode, Name: data[:nameLen:nameLen], ID: t.Format.FromRaw(data[nameLen+1:])}, nil
}

// Entries yields each entry in order, and ends after the first error.
func (t Tree) Entries() iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		for rest := t; !rest.Empty(); {
			entry, err := rest.Next()
			if !yield(entry, err) || err != nil {
				return
			}
		}
	}
}

// Find returns the entry of the given name, or ErrNoEntry.
func (t Tree) Find(name string) (Entry, error) {
	for entry, err := range t.Entries() {
		if err != nil || string(entry.Name) == name {
			return entry, err
		}
	}
	return Entry{}, ErrNoEntry
}

// Lookup follows a slash-separated path from a tree. The empty path is the tree itself.
func Lookup(objects Reader, root ID, path string) (Entry, error) {
	entry := Entry{Mode: ModeTree, ID: root}
	for name := range strings.SplitSeq(path, "/") {
		if name == "" {
			continue
		}
		if !entry.Mode.IsTree() {
			return Entry{}, fmt.Errorf("%q: %w", path, ErrNoEntry)
		}
		tree, err := ReadTree(objects, entry.ID)
		if err != nil {
			return Entry{}, err
		}
		if entry, err = tree.Find(name); err != nil {
			return Entry{}, fmt.Errorf("%q: %w", path, err)
		}
	}
	return entry, nil
}

// Compare gives the order of entries in a tree: by name, a directory's ending in a slash.
func (e *Entry) Compare(other *Entry) int {
	common := min(len(e.Name), len(other.Name))
	if order := bytes.Compare(e.Name[:common], other.Name[:common]); order != 0 {
		return order
	}
	return cmp.Compare(e.sortByte(common), other.sortByte(common))
}

func (e *Entry) sortByte(at int) byte {
	switch {
	case at < len(e.Name):
		return e.Name[at]
	case e.Mode.IsTree():
		return '/'
	}
	return 0
}
