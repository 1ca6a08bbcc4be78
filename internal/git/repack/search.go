package repack

import (
	"cmp"
	"context"
	"slices"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"packd/internal/git/delta"
	"packd/internal/git/pack"
)

const (
	windowSize   = 10       // the neighbours that each object is compared with
	windowBytes  = 96 << 20 // for one worker
	minDeltaSize = 50
	maxDeltaSize = 2 * pack.LargeObject
	minChunk     = 512 // objects that a worker takes at once
)

// search looks for deltas for the entries that have none. Objects of one path are neighbours, the
// larger first, since deleting is cheaper to describe than adding.
func (j *Job) search(ctx context.Context, entries []entry, deltas *spool) error {
	var candidates []*entry
	for i := range entries {
		e := &entries[i]
		if e.base != nil {
			continue
		}
		var err error
		if e.kind, e.size, err = j.Objects.Stat(e.ID); err != nil {
			return err
		}
		if !e.Spare && e.size >= minDeltaSize && e.size <= maxDeltaSize {
			candidates = append(candidates, e)
		}
	}
	slices.SortFunc(candidates, func(a, b *entry) int {
		return cmp.Or(cmp.Compare(a.kind, b.kind), cmp.Compare(a.Path, b.Path), cmp.Compare(b.size, a.size), cmp.Compare(b.Age, a.Age))
	})
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(max(j.Workers, 1))
	var done atomic.Int64
	for rest := candidates; len(rest) > 0; {
		chunk := rest[:chunkLength(rest)]
		rest = rest[len(chunk):]
		group.Go(func() error {
			w := &window{Job: j, deltas: deltas}
			for _, e := range chunk {
				if err := cmp.Or(ctx.Err(), w.findDelta(e)); err != nil {
					return err
				}
				j.Step(int(done.Add(1)), len(candidates))
			}
			return nil
		})
	}
	return group.Wait()
}

// chunkLength never splits the versions of a path.
func chunkLength(candidates []*entry) int {
	n := min(minChunk, len(candidates))
	for n < len(candidates) && candidates[n].Path == candidates[n-1].Path && candidates[n].kind == candidates[n-1].kind {
		n++
	}
	return n
}

// neighbour is an entry in the window. Its content is read only once it is compared.
type neighbour struct {
	*entry
	content []byte
	index   *delta.Index
}

type window struct {
	*Job
	deltas     *spool
	neighbours []*neighbour // the most promising last
}

func (w *window) load(n *neighbour) (err error) {
	if n.content == nil {
		_, n.content, err = w.Objects.Read(n.ID)
	}
	return err
}

func (w *window) findDelta(e *entry) error {
	target := &neighbour{entry: e}
	var best []byte
	bestAt := -1
	for at, source := range slices.Backward(w.neighbours) {
		limit := w.maxUsefulSize(e, source.entry, len(best))
		if limit <= 0 {
			continue
		}
		if err := cmp.Or(w.load(target), w.load(source)); err != nil {
			return err
		}
		if source.index == nil {
			source.index = delta.NewIndex(source.content)
		}
		found := source.index.Encode(target.content, limit)
		if found != nil && (best == nil || len(found) != len(best) || source.depth+1 < e.depth) {
			best = found
			bestAt = at
			e.base = source.entry
			e.depth = source.depth + 1
		}
	}
	w.push(target, bestAt)
	if best == nil {
		return nil
	}
	var err error
	e.found, err = w.deltas.add(best)
	return err
}

// maxUsefulSize is the largest delta from source that would improve on what e has. A deeper base
// must do better, which spreads chains out instead of running each to the limit.
func (w *window) maxUsefulSize(e, source *entry, bestSize int) int {
	room := MaxDepth - e.height
	if source.kind != e.kind || source.depth >= room || e.size < source.size/32 {
		return 0
	}
	if !w.Fresh && e.storedWhole && source.storedWhole && e.File == source.File && !e.undeflated() {
		return 0 // whoever wrote that pack has tried this pair
	}
	size, depth := int64(bestSize), e.depth
	if bestSize == 0 {
		size, depth = e.size/2-int64(e.ID.Format().Size()), 1
	}
	size = size * int64(room-source.depth) / int64(room-depth+1)
	if e.size-source.size >= size {
		return 0
	}
	return int(size)
}

// push adds the target to the window, with its base as the first to be tried next.
func (w *window) push(target *neighbour, baseAt int) {
	if target.depth < MaxDepth {
		w.neighbours = append(w.neighbours, target)
	}
	if baseAt >= 0 {
		base := w.neighbours[baseAt]
		w.neighbours = append(slices.Delete(w.neighbours, baseAt, baseAt+1), base)
	}
	var bytes int64
	for at, n := range slices.Backward(w.neighbours) {
		bytes += 2 * n.size
		if len(w.neighbours)-at > windowSize || bytes > windowBytes {
			w.neighbours = slices.Delete(w.neighbours, 0, at+1)
			break
		}
	}
}
