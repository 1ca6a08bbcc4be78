package repo

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"packd/internal/git/pack"
)

// packQueue holds the packs of small pushes that have passed the gate, until one of them needs its
// objects on disk. That one writes them all, as one pack.
type packQueue struct {
	writing sync.Mutex // packs that arrive during a write share the next

	mu   sync.Mutex
	open *packGroup // not yet being written
}

// packGroup is the packs that are written together.
type packGroup struct {
	publish func() error // moves them into the repository
	sync    func() error // publishes them, durably

	// These are guarded by packQueue.mu.
	packs   []*pack.Small
	members int

	workspace *Workspace // holds the .keep file until the last member leaves
}

// queuePack adds a pack to the next group. The caller blocks pruning until it calls leaveGroup.
func (r *Repo) queuePack(p *pack.Small) *packGroup {
	queue := &r.queue
	queue.mu.Lock()
	defer queue.mu.Unlock()
	if queue.open == nil {
		queue.open = r.newPackGroup()
	}
	g := queue.open
	g.packs = append(g.packs, p)
	g.members++
	return g
}

func (r *Repo) newPackGroup() *packGroup {
	g := &packGroup{workspace: r.newLazyWorkspace()}
	g.publish = sync.OnceValue(func() error { return r.writeGroup(g) })
	g.sync = sync.OnceValue(func() error {
		if err := g.publish(); err != nil {
			return err
		}
		return r.syncPackDir()
	})
	return g
}

// writeGroup takes no context, since a push that is cancelled must not fail the others.
func (r *Repo) writeGroup(g *packGroup) error {
	queue := &r.queue
	queue.writing.Lock()
	defer queue.writing.Unlock()
	queue.mu.Lock()
	packs := g.packs
	queue.open, g.packs = nil, nil // a slow member must not keep the others' memory
	queue.mu.Unlock()

	joined, err := pack.Join(packs)
	if err != nil {
		return fmt.Errorf("join the packs of %d pushes: %w", len(packs), err)
	}
	written, err := g.workspace.writeSmall(joined)
	if err != nil {
		return err
	}
	defer written.Close()
	reserved, err := g.workspace.Reserve(context.Background(), written)
	if err != nil {
		return err
	}
	return g.workspace.moveIn(reserved)
}

// leaveGroup takes a pack out of a group that is not yet being written, or else waits for the write.
// Either way the pack cannot appear after it returns, when its quota and its lock against pruning end.
func (r *Repo) leaveGroup(g *packGroup, p *pack.Small) {
	queue := &r.queue
	queue.mu.Lock()
	waiting := queue.open == g
	if waiting {
		g.packs = slices.DeleteFunc(g.packs, func(other *pack.Small) bool { return other == p })
		g.members--
	}
	queue.mu.Unlock()
	if waiting {
		return
	}
	_ = g.publish() // reported to the pushes that needed it

	queue.mu.Lock()
	g.members--
	last := g.members == 0
	queue.mu.Unlock()
	if last {
		g.workspace.Close()
	}
}
