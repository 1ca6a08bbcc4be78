package metered

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"iter"
	"strings"

	"packd/internal/base/limits"
	"packd/internal/git/object"
)

// treeBuffer is longer than any name that a request can spell. A longer name is cut to it.
const treeBuffer = 64 * limits.KiB

// Entries yields a tree's entries without holding the tree, and ends after an error. A name lasts until the next.
func (r *Reader) Entries(id object.ID) iter.Seq2[object.Entry, error] {
	return func(yield func(object.Entry, error) bool) {
		s, err := r.openAs(id, object.TypeTree)
		if err != nil {
			yield(object.Entry{}, err)
			return
		}
		defer s.Close()
		tree := treeReader{in: bufio.NewReaderSize(s, int(min(s.Size, treeBuffer))), format: id.Format()}
		for {
			entry, err := tree.next()
			if errors.Is(err, io.EOF) || !yield(entry, err) || err != nil {
				return
			}
		}
	}
}

type treeReader struct {
	in     *bufio.Reader
	format object.Format
	entry  []byte
}

// next returns io.EOF after the last entry.
func (t *treeReader) next() (object.Entry, error) {
	head, err := t.in.ReadSlice(0)
	if len(head) == 0 {
		return object.Entry{}, err
	}
	t.entry = append(t.entry[:0], head...)
	for errors.Is(err, bufio.ErrBufferFull) {
		t.entry[len(t.entry)-1] = 0
		_, err = t.in.ReadSlice(0)
	}
	if err == nil {
		idAt := len(t.entry)
		t.entry = append(t.entry, make([]byte, t.format.Size())...)
		_, err = io.ReadFull(t.in, t.entry[idAt:])
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return object.Entry{}, object.ErrBadTree
	} else if err != nil {
		return object.Entry{}, err
	}
	tree := object.Tree{Format: t.format, Data: t.entry}
	return tree.Next()
}

// Find returns the entry of a tree that has a name, or object.ErrNoEntry.
func (r *Reader) Find(tree object.ID, name string) (object.Entry, error) {
	for entry, err := range r.Entries(tree) {
		if err != nil || string(entry.Name) == name {
			return entry, err
		}
	}
	return object.Entry{}, object.ErrNoEntry
}

// Lookup is object.Lookup. It refuses a path whose trees are together over limits.metadata_size.
func (r *Reader) Lookup(root object.ID, path string) (object.Entry, error) {
	entry := object.Entry{Mode: object.ModeTree, ID: root}
	var total limits.Bytes
	for name := range strings.SplitSeq(path, "/") {
		if name == "" {
			continue
		}
		if !entry.Mode.IsTree() {
			return object.Entry{}, fmt.Errorf("%q: %w", path, object.ErrNoEntry)
		}
		_, size, err := r.objects.Stat(entry.ID)
		if err != nil {
			return object.Entry{}, err
		}
		total += limits.Bytes(size)
		if total > r.limits.MetadataSize {
			return object.Entry{}, limits.Exceeded("metadata_size", "the size of the trees along one path", r.limits.MetadataSize)
		}
		if entry, err = r.Find(entry.ID, name); err != nil {
			return object.Entry{}, fmt.Errorf("%q: %w", path, err)
		}
	}
	return entry, nil
}
