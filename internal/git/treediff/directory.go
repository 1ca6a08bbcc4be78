package treediff

import (
	"bytes"
	"slices"

	"packd/internal/base/limits"
	"packd/internal/git/object"
)

// directory steps through several trees at once, stopping at each name whose new side matches no
// parent. If a tree is out of order it may stop too often, but it never skips a new entry.
type directory struct {
	sides []side
	size  limits.Bytes

	name   []byte
	isTree bool
	files  []File
	err    error
}

type side struct {
	rest object.Tree
	head object.Entry // read from rest and not yet used, if it has a name
}

// cost is the work of opening the directory, in paths.
func (d *directory) cost() int { return int(d.size)/treeBytesPerPath + len(d.sides)/16 }

func (d *directory) next() bool {
	for {
		if len(d.sides) == 2 && d.sides[0].head.Name == nil && d.sides[1].head.Name == nil {
			skipCommon(&d.sides[0].rest, &d.sides[1].rest)
		}
		first := d.first()
		if first.Name == nil {
			return false
		}
		for i := range d.sides {
			d.files[i] = File{}
			if head := &d.sides[i].head; head.Name != nil && head.Compare(&first) == 0 {
				d.files[i] = File{Mode: head.Mode.Canonical(), ID: head.ID}
				head.Name = nil
			}
		}
		if !slices.Contains(d.files[1:], d.files[0]) {
			d.name, d.isTree = first.Name, first.Mode.IsTree()
			return true
		}
	}
}

// first returns the entry that sorts first on any side. It has no name at the end or after an error.
func (d *directory) first() (first object.Entry) {
	for i := range d.sides {
		s := &d.sides[i]
		if s.head.Name == nil && !s.rest.Empty() {
			if s.head, d.err = s.rest.Next(); d.err != nil {
				return object.Entry{}
			}
		}
		if s.head.Name != nil && (first.Name == nil || s.head.Compare(&first) < 0) {
			first = s.head
		}
	}
	return first
}

func (d *directory) ids() []object.ID {
	ids := make([]object.ID, len(d.files))
	for i, file := range d.files {
		ids[i] = file.ID
	}
	return ids
}

// skipCommon drops the entries with which both trees begin, without parsing them.
func skipCommon(a, b *object.Tree) {
	for {
		nul := bytes.IndexByte(a.Data, 0)
		end := nul + 1 + a.Format.Size()
		if nul < 0 || end > len(a.Data) || !bytes.HasPrefix(b.Data, a.Data[:end]) {
			return
		}
		a.Data, b.Data = a.Data[end:], b.Data[end:]
	}
}
