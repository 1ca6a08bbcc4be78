package pack

import (
	"bytes"
	"io"

	"packd/internal/base/mapped"
)

// emptyBlock is what a sync flush adds to a deflate stream: a stored block of no bytes.
var emptyBlock = []byte{0, 0, 0, 0xff, 0xff}

const zlibHeaderSize = 2

// WritePadded writes the same objects as a pack with another checksum, and so another name.
// It adds empty deflate blocks to the last entry, which moves no offset.
func (f *File) WritePadded(dest io.Writer, blocks int) (err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	layout, err := f.Layout()
	if err != nil {
		return err
	}
	last, err := f.EntryAt(layout.Offset(Position(f.Count() - 1)))
	if err != nil {
		return err
	}
	cut := last.DataOffset + zlibHeaderSize
	out := NewWriter(dest, f.idx.format, f.Count())
	defer out.Abort()
	for _, part := range [][]byte{f.entries[HeaderSize:cut], bytes.Repeat(emptyBlock, blocks), f.entries[cut:]} {
		if _, err := out.Write(part); err != nil {
			return err
		}
	}
	return out.Finish()
}
