package maintain

import (
	"cmp"
	"fmt"
	"io"
	"slices"

	"packd/internal/base/mapped"
	"packd/internal/git/object"
	"packd/internal/git/pack"
	"packd/internal/git/repack"
	"packd/internal/git/repo"
)

const (
	// Each pack that is left has this many times the objects of all smaller ones together, so an
	// object is rewritten only a logarithmic number of times.
	growthFactor = 3
	// maxPacks is how many packs a repository may have before merging them is overdue.
	maxPacks = 16
)

// merge repacks small packs and loose objects into one pack. It drops nothing.
func (m *run) merge() (err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	s, err := m.repo.Snapshot()
	if err != nil {
		return err
	}
	defer s.Close()
	all, err := takeInventory(s)
	if err != nil {
		return err
	}
	old := storage{loose: all.loose, packs: slices.DeleteFunc(slices.Clone(all.packs), func(p *pack.File) bool {
		return all.pinned[p] || all.cruft[p]
	})}
	if m.Quick && len(old.packs) <= maxPacks {
		return nil
	}
	if !m.Full {
		if old.packs = packsToMerge(old.packs, len(old.loose)); len(old.packs) < 2 && len(old.loose) == 0 {
			return nil
		}
	}
	items, err := old.items(s, func(object.ID) bool { return true })
	if err != nil || len(items) == 0 {
		return err
	}
	if err := m.claimGC(); err != nil {
		return err
	}
	workspace, err := m.repo.NewWorkspace()
	if err != nil {
		return err
	}
	defer workspace.Close()
	written, err := m.writePack(s, workspace, items, m.Full)
	if err != nil {
		return err
	}
	defer written.Close()
	if len(old.packs) == 1 && len(old.loose) == 0 && old.packs[0].Name() == written.Name {
		return nil // it is the pack that we have
	}
	if err := m.publish(workspace, written); err != nil {
		return err
	}
	return m.remove(old)
}

// packsToMerge returns, in their order, the small packs that must merge for sizes to grow geometrically.
func packsToMerge(packs []*pack.File, loose int) []*pack.File {
	bySize := slices.SortedFunc(slices.Values(packs), func(a, b *pack.File) int { return cmp.Compare(a.Count(), b.Count()) })
	smaller, merged := loose, 0
	for i, p := range bySize {
		if p.Count() < growthFactor*smaller {
			merged = i + 1
		}
		smaller += p.Count()
	}
	return slices.DeleteFunc(packs, func(p *pack.File) bool { return slices.Contains(bySize[merged:], p) })
}

// writePack writes items into the workspace, and hashes every one of them again from what was written.
func (m *run) writePack(s *repo.Snapshot, workspace *repo.Workspace, items []repack.Item, fresh bool) (*pack.Ingested, error) {
	job := &repack.Job{
		Objects: s.Objects(), Items: items, Fresh: fresh,
		Workers: m.workers(), ScratchDir: workspace.Dir(), Step: m.step("Compressing objects"),
	}
	ingester := workspace.Ingester()
	ingester.Workers = m.workers()
	ingester.Progress = m.step("Verifying objects")
	written, err := ingester.IngestFrom(m.ctx, func(dest io.Writer) error { return job.Write(m.ctx, dest) })
	if err != nil {
		return nil, err
	}
	if err := checkContainsAll(written.Stem, s.Format(), items); err != nil {
		written.Close()
		return nil, err
	}
	return written, nil
}

// checkContainsAll catches an object whose stored bytes no longer have the id that they are stored under.
func checkContainsAll(stem string, format object.Format, items []repack.Item) error {
	p, err := pack.Open(stem, format)
	if err != nil {
		return err
	}
	defer p.Release()
	for _, item := range items {
		if _, ok := p.Find(item.ID); !ok {
			return fmt.Errorf("object %s is damaged: its content has another id", item.ID)
		}
	}
	return nil
}

func (m *run) publish(workspace *repo.Workspace, written *pack.Ingested) error {
	reserved, err := workspace.Reserve(m.ctx, written)
	if err != nil {
		return err
	}
	return workspace.Publish(reserved)
}
