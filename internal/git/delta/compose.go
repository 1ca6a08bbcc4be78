package delta

import (
	"slices"
	"sort"
)

// Composed is the result of a chain of deltas, as pieces of the chain's first base and of inserted bytes.
// That is far smaller than the result where each delta changes little. Sizes must be below 2 GiB.
type Composed struct {
	base     []byte
	inserted []byte
	pieces   []piece
}

// piece ends at end in the result, and starts at from in base, or at ^from in inserted.
type piece struct{ end, from int32 }

const pieceSize = 8

// Whole returns content as the result of no deltas. It keeps content.
func Whole(content []byte) Composed {
	return Composed{base: content, pieces: []piece{{end: int32(len(content))}}}
}

// Size is the length of the result.
func (c *Composed) Size() int {
	if len(c.pieces) == 0 {
		return 0
	}
	return int(c.pieces[len(c.pieces)-1].end)
}

// OwnSize is the memory that c takes beyond the first base.
func (c *Composed) OwnSize() int { return len(c.inserted) + pieceSize*len(c.pieces) }

// Clone returns a copy that shares only the first base.
func (c *Composed) Clone() Composed {
	return Composed{c.base, slices.Clone(c.inserted), slices.Clone(c.pieces)}
}

// AppendResult appends the result to dst.
func (c *Composed) AppendResult(dst []byte) []byte {
	dst = slices.Grow(dst, c.Size())
	start := int32(0)
	for _, p := range c.pieces {
		if p.from >= 0 {
			dst = append(dst, c.base[p.from:][:p.end-start]...)
		} else {
			dst = append(dst, c.inserted[^p.from:][:p.end-start]...)
		}
		start = p.end
	}
	return dst
}

// Compose makes c the result of d on base, and reuses c's memory. That takes up to nine bytes for each of the result.
func (c *Composed) Compose(d Delta, base *Composed) error {
	if d.BaseSize != int64(base.Size()) {
		return ErrCorrupt
	}
	*c = Composed{base.base, c.inserted[:0], c.pieces[:0]}
	for rest := d.instructions; len(rest) > 0; {
		var op instruction
		op, rest = nextInstruction(rest)
		if !op.fits(d.BaseSize, d.ResultSize-int64(c.Size())) {
			return ErrCorrupt
		}
		if op.insert != nil {
			c.addInserted(op.insert)
		} else {
			c.addCopy(base, int32(op.offset), int32(op.offset+op.length))
		}
	}
	if int64(c.Size()) != d.ResultSize {
		return ErrCorrupt
	}
	return nil
}

func (c *Composed) addInserted(data []byte) {
	end := int32(c.Size() + len(data))
	if last := len(c.pieces) - 1; last >= 0 && c.pieces[last].from < 0 {
		c.pieces[last].end = end
	} else {
		c.pieces = append(c.pieces, piece{end, ^int32(len(c.inserted))})
	}
	c.inserted = append(c.inserted, data...)
}

// addCopy appends a part of base's result.
func (c *Composed) addCopy(base *Composed, from, to int32) {
	n := sort.Search(len(base.pieces), func(n int) bool { return base.pieces[n].end > from })
	start := int32(0)
	if n > 0 {
		start = base.pieces[n-1].end
	}
	for ; from < to; n++ {
		p := base.pieces[n]
		length := min(p.end, to) - from
		if p.from >= 0 {
			c.pieces = append(c.pieces, piece{int32(c.Size()) + length, p.from + from - start})
		} else {
			c.addInserted(base.inserted[^p.from+from-start:][:length])
		}
		from, start = p.end, p.end
	}
}
