package repo

import (
	"context"
	"fmt"
	"io"
	"sync/atomic"

	"packd/internal/base/iocount"
	"packd/internal/git/object"
	"packd/internal/git/packer"
	"packd/internal/git/reach"
)

// PackRequest describes a pack to send.
type PackRequest struct {
	reach.Query
	OfsDelta, Thin bool
	Tags           []PeeledTag // to add if what they lead to is sent
	Progress       io.Writer   // may be nil
}

// PeeledTag is an annotated tag, with what its ref says that it leads to.
type PeeledTag struct{ ID, Target object.ID }

// WritePack selects objects and writes them as a pack. After a failure the pack lacks its checksum.
func (s *Snapshot) WritePack(ctx context.Context, dest io.Writer, request PackRequest) error {
	progress := request.Progress
	if progress == nil {
		progress = io.Discard
	}
	var written atomic.Int64
	dest = iocount.NewWriter(dest, &written)
	return s.withSelection(ctx, request.Query, func(selection *reach.Selection) error {
		if written.Load() > 0 {
			return fmt.Errorf("write a pack: %w", reach.ErrDamagedIndex)
		}
		return s.writeSelection(ctx, dest, progress, selection, request)
	})
}

func (s *Snapshot) writeSelection(ctx context.Context, dest, progress io.Writer, selection *reach.Selection, request PackRequest) error {
	s.includeTags(selection, request.Tags)
	if _, err := fmt.Fprintf(progress, "Enumerating objects: %d, done.\n", selection.Count()); err != nil {
		return err
	}
	stats, err := packer.Write(ctx, dest, s.objects, selection, packer.Options{OfsDelta: request.OfsDelta, Thin: request.Thin})
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(progress, "Total %d (delta %d), reused %d (delta %d), pack-reused 0\n",
		stats.Total, stats.Deltas, stats.Reused, stats.ReusedDeltas)
	return err
}

// includeTags reads only the tags whose targets are selected.
func (s *Snapshot) includeTags(selection *reach.Selection, tags []PeeledTag) {
	g := s.graphWithIndex(selection.Index())
	selected := selection.Contains
	if selection.Count() < len(tags) { // which spares a look at the index for each tag
		ids := make(object.IDSet, selection.Count())
		for o := range selection.All() {
			ids.Add(o.ID)
		}
		selected = ids.Has
	}
	var chain []object.ID
	for _, tag := range tags {
		if !selected(tag.Target) {
			continue
		}
		chain = chain[:0]
		target, _, err := g.Peel(tag.ID, func(link object.ID) { chain = append(chain, link) })
		if err != nil || !selection.Contains(target) {
			continue
		}
		for _, link := range chain {
			selection.Add(reach.Object{ID: link, Type: object.TypeTag})
		}
	}
}
