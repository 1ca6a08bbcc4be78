package packer

import (
	"context"
	"io"
	"sort"

	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/pack"
	"packd/internal/git/reach"
)

// Options says what the receiver understands.
type Options struct {
	OfsDelta bool
	Thin     bool
}

// Stats counts the entries of a pack.
type Stats struct{ Total, Deltas, Reused, ReusedDeltas int }

type writer struct {
	*plan
	out       *pack.Writer
	rebuiltAt map[object.ID]int64
	stats     Stats
}

// plannedObject is the most that an entry which is copied takes: a shift, in a list that grows.
const plannedObject = 32

// Write sends the selected objects. After a failure the pack lacks its checksum.
func Write(ctx context.Context, dest io.Writer, objects *odb.View, selection *reach.Selection, options Options) (stats Stats, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	memory, err := throttle.Reserve(ctx, pack.WriterMemory+limits.Bytes(selection.Count())*plannedObject)
	if err != nil {
		return stats, err
	}
	defer memory.Release()
	rebuilder := newRebuilder(ctx, objects)
	defer rebuilder.stop()
	p, err := newPlanThrottled(ctx, rebuilder, selection, options)
	if err != nil {
		return stats, err
	}
	if err := memory.Add(ctx, p.memorySize()); err != nil {
		return stats, err
	}
	total := selection.Count()
	w := &writer{
		plan:      p,
		out:       pack.NewWriter(dest, objects.Format(), total),
		rebuiltAt: map[object.ID]int64{},
		stats:     Stats{Total: total},
	}
	defer w.out.Abort()
	for _, s := range w.sources {
		if err := (&copier{writer: w, source: s}).copyAll(); err != nil {
			return stats, err
		}
	}
	for _, r := range w.loose {
		if err := w.writeRebuilt(r); err != nil {
			return stats, err
		}
	}
	return w.stats, w.out.Finish()
}

func (w *writer) writeRebuilt(r *rebuild) error {
	entry, err := w.rebuilder.take(r)
	if err != nil {
		return err
	}
	w.rebuiltAt[r.id] = w.out.Offset()
	if entry == nil {
		return w.out.AddStreaming(w.objects, r.id)
	}
	header := entry.header
	if header.Kind.IsDelta() {
		w.stats.Deltas++
		header = w.deltaOn(header.BaseID)
		header.Size = entry.header.Size
	}
	return w.out.Add(header, entry.deflated)
}

// deltaOn returns a delta's header. It names the base by offset where it can: that is shorter, and a
// partial clone would go and fetch a base that is named by id.
func (w *writer) deltaOn(base object.ID) pack.Entry {
	if !w.OfsDelta || !w.selection.Contains(base) {
		return pack.Entry{Kind: pack.RefDelta, BaseID: base}
	}
	offset, ok := w.rebuiltAt[base]
	if !ok {
		from, at := takenFrom(w.sources, base)
		offset = from.layout.Offset(at) + from.shiftOf(at)
	}
	return pack.Entry{Kind: pack.OffsetDelta, BaseOffset: offset}
}

// shift says how far the entries from a position on lie from where they are stored.
type shift struct {
	from pack.Position
	by   int64
}

// copier writes what is taken from one pack. A delta that moved as far as its base needs no new
// header, so it joins the current run of bytes.
type copier struct {
	*writer
	*source
	runStart, runEnd int64
}

func (c *copier) copyAll() error {
	exceptions := c.exceptions
	for at := range c.taken.All() {
		offset := c.layout.Offset(at)
		if offset != c.runEnd {
			if err := c.endRun(offset); err != nil {
				return err
			}
		}
		if by := c.out.Offset() - c.runStart; len(c.shifts) == 0 || c.shifts[len(c.shifts)-1].by != by {
			c.shifts = append(c.shifts, shift{at, by})
		}
		var err error
		if len(exceptions) > 0 && exceptions[0].at == at {
			err = c.writeException(&exceptions[0])
			exceptions = exceptions[1:]
		} else {
			err = c.copyEntry(at)
		}
		if err != nil {
			return err
		}
	}
	return c.endRun(0)
}

// endRun writes the current run, and starts an empty one at offset.
func (c *copier) endRun(offset int64) (err error) {
	if c.runEnd > c.runStart {
		_, err = c.out.Write(c.file.Bytes(c.runStart, c.runEnd))
	}
	c.runStart, c.runEnd = offset, offset
	return err
}

func (s *source) shiftOf(at pack.Position) int64 {
	if last := s.shifts[len(s.shifts)-1]; at >= last.from {
		return last.by
	}
	return s.shifts[sort.Search(len(s.shifts), func(i int) bool { return s.shifts[i].from > at })-1].by
}

func (c *copier) copyEntry(at pack.Position) error {
	base, err := c.layout.Base(at)
	if err != nil {
		return err
	}
	c.stats.Reused++
	if base != pack.NoBase {
		c.stats.Deltas++
		c.stats.ReusedDeltas++
		if !c.OfsDelta {
			return c.copyWithHeader(at, pack.Entry{Kind: pack.RefDelta, BaseID: c.layout.ID(base)})
		}
		if by := c.shiftOf(base); by != c.shiftOf(at) {
			return c.copyWithHeader(at, pack.Entry{Kind: pack.OffsetDelta, BaseOffset: c.layout.Offset(base) + by})
		}
	}
	c.runEnd = c.layout.Offset(at + 1)
	return nil
}

// copyWithHeader writes a new header, and starts a run with the entry's stored data.
func (c *copier) copyWithHeader(at pack.Position, header pack.Entry) error {
	stored, err := c.file.EntryAt(c.layout.Offset(at))
	if err == nil {
		err = c.endRun(stored.DataOffset)
	}
	if err != nil {
		return err
	}
	header.Size = stored.Size
	c.runEnd = c.layout.Offset(at + 1)
	return c.out.Begin(header)
}

func (c *copier) writeException(e *exception) error {
	if e.rebuild == nil {
		c.stats.Deltas++
		c.stats.Reused++
		c.stats.ReusedDeltas++
		return c.copyWithHeader(e.at, c.deltaOn(e.base))
	}
	if err := c.endRun(0); err != nil {
		return err
	}
	return c.writeRebuilt(e.rebuild)
}
