package maintain

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"packd/internal/base/mapped"
	"packd/internal/git/object"
	"packd/internal/git/pack"
	"packd/internal/git/repack"
	"packd/internal/git/repo"
)

const keepUpInterval = 50 * time.Millisecond

// merge repacks small packs and loose objects into one pack. It drops nothing.
func (m *run) merge() (err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	s, err := m.repo.Snapshot()
	if err != nil {
		return err
	}
	defer s.Close()
	if m.Quick && len(s.Objects().Packs()) <= maxPacks {
		return s.Objects().Damage()
	}
	all, err := takeInventory(s)
	if err != nil {
		return err
	}
	old := storage{loose: all.loose, packs: slices.DeleteFunc(slices.Clone(all.packs), func(p *pack.File) bool {
		return all.pinned[p] || all.cruft[p] || m.merging[p.Stem()]
	})}
	if m.Quick && len(old.packs) <= maxPacks {
		return nil
	}
	if m.merging != nil {
		old.loose = nil // the outer merge has them
	}
	old.packs = m.packsToMerge(old.packs, len(old.loose))
	if m.Quick && len(old.packs) == 0 || !m.Full && len(old.packs) < 2 && len(old.loose) == 0 {
		return nil
	}
	items, err := old.items(s, func(object.ID) bool { return true })
	if err != nil || len(items) == 0 {
		return err
	}
	if m.Quick {
		first := slices.Index(all.packs, old.packs[0])
		if err := markSpares(items, all.packs[:first]); err != nil {
			return err
		}
	}
	if err := m.claimGC(); err != nil {
		return err
	}
	m.beginMerging(old.packs)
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

// beginMerging keeps the packs from any merge that keepUp starts.
func (m *run) beginMerging(packs []*pack.File) {
	merging := map[string]bool{}
	maps.Copy(merging, m.merging)
	for _, p := range packs {
		merging[p.Stem()] = true
	}
	m.merging, m.checked = merging, time.Now()
}

// keepUp is called during a merge in the background. A large one takes seconds, in which pushes may
// bring hundreds of packs, and every request would pay for them. So it pauses to merge those.
func (m *run) keepUp() {
	if time.Since(m.checked) < keepUpInterval {
		return
	}
	inner := *m
	inner.Quick = true
	_ = inner.merge() // what fails now fails in the next run too, which reports it
	m.checked = time.Now()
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
