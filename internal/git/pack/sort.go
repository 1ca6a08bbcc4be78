package pack

import (
	"encoding/binary"
	"math/bits"
	"slices"
)

func compareRows(a, b *idxRow) int { return a.id.Compare(b.id) }

// sortedRows returns copies, which lie in nearly that order in memory, where each later pass finds them fastest.
func (r *resolver) sortedRows() ([]*idxRow, error) {
	// Ids are spread evenly, so their first bits leave only a few rows to compare with each other.
	shift := 32 - bits.Len(uint(len(r.objects)/4))
	bucketOf := func(row *idxRow) uint32 { return binary.BigEndian.Uint32(row.id.Raw()) >> shift }
	next := make([]uint32, 1<<(32-shift)+1)
	for i := range r.objects {
		next[bucketOf(&r.objects[i].idxRow)+1]++
	}
	for i := 1; i < len(next); i++ {
		next[i] += next[i-1]
	}
	copies := make([]idxRow, len(r.objects))
	rows := make([]*idxRow, len(r.objects))
	for i := range r.objects {
		row := &r.objects[i].idxRow
		place := &next[bucketOf(row)]
		copies[*place] = *row
		*place++
		rows[i] = &copies[i]
	}
	start := uint32(0)
	for _, end := range next {
		slices.SortFunc(rows[start:end], compareRows)
		start = end
	}
	for i := 1; i < len(rows); i++ {
		if rows[i].id == rows[i-1].id {
			return nil, corrupt("object %s appears twice", rows[i].id)
		}
	}
	return rows, nil
}
