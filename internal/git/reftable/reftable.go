// Package reftable reads and writes single files of Git's reftable format. It does no I/O.
package reftable

import (
	"cmp"
	"encoding/binary"
	"errors"
	"slices"
	"strings"

	"packd/internal/git/object"
)

// ErrDamaged reports data that is not a whole reftable.
var ErrDamaged = errors.New("damaged reftable")

// Kind says what a Ref holds. The numbers are the format's.
type Kind uint8

// The kinds of Ref.
const (
	Deleted Kind = iota
	Direct
	Peeled
	Symbolic
)

// Ref is the state of a reference as of one transaction.
type Ref struct {
	Name       string
	Index      uint64 // the transaction
	Kind       Kind
	ID, Peeled object.ID
	Target     string
}

// Log is one reflog entry, or its deletion.
type Log struct {
	Name    string
	Index   uint64
	Deleted bool

	Old, New   object.ID
	Who, Email string
	Time       uint64
	Zone       int16 // Git stores -0830 as -830, whatever the specification says
	Message    string
}

// Table is the content of one file, which covers the transactions from MinIndex to MaxIndex.
type Table struct {
	MinIndex, MaxIndex uint64
	Refs               []Ref // by name
	Logs               []Log // by name, then newest first
}

// Merge lays tables over each other, the last on top, and sorts the result. If no older
// table will lie beneath it, deletions have nothing to hide and are dropped.
func Merge(tables []Table, isBase bool) Table {
	merged := Table{MinIndex: tables[0].MinIndex}
	for _, t := range slices.Backward(tables) {
		merged.MinIndex, merged.MaxIndex = min(merged.MinIndex, t.MinIndex), max(merged.MaxIndex, t.MaxIndex)
		merged.Refs, merged.Logs = append(merged.Refs, t.Refs...), append(merged.Logs, t.Logs...)
	}
	merged.Refs = firstOfEach(merged.Refs, func(a, b Ref) int { return strings.Compare(a.Name, b.Name) })
	merged.Logs = firstOfEach(merged.Logs, func(a, b Log) int {
		return cmp.Or(strings.Compare(a.Name, b.Name), cmp.Compare(b.Index, a.Index))
	})
	if isBase {
		merged.Refs = slices.DeleteFunc(merged.Refs, func(r Ref) bool { return r.Kind == Deleted })
		merged.Logs = slices.DeleteFunc(merged.Logs, func(l Log) bool { return l.Deleted })
	}
	return merged
}

func firstOfEach[T any](records []T, compare func(a, b T) int) []T {
	slices.SortStableFunc(records, compare)
	return slices.CompactFunc(records, func(a, b T) bool { return compare(a, b) == 0 })
}

// Block types, and sizes in bytes.
const (
	refBlock   = 'r'
	logBlock   = 'g'
	indexBlock = 'i'

	blockHeaderSize = 4
	footerExtra     = 5*8 + 4 // five positions and a checksum follow a copy of the header
	logKeyExtra     = 1 + 8   // a NUL and the inverted index follow the name
)

func headerSize(format object.Format) int {
	if format == object.SHA256 {
		return 28
	}
	return 24
}

var hashIDs = [...]string{object.SHA1: "sha1", object.SHA256: "s256"}

func appendHeader(dst []byte, format object.Format, blockSize int, t Table) []byte {
	version := byte(1)
	if format == object.SHA256 {
		version = 2
	}
	dst = appendUint24(append(append(dst, "REFT"...), version), blockSize)
	dst = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(dst, t.MinIndex), t.MaxIndex)
	if version == 2 {
		dst = append(dst, hashIDs[format]...)
	}
	return dst
}

func uint24(b []byte) int { return int(b[0])<<16 | int(b[1])<<8 | int(b[2]) }

func appendUint24(dst []byte, n int) []byte { return append(dst, byte(n>>16), byte(n>>8), byte(n)) }
