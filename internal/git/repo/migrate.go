package repo

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"packd/internal/base/bitset"
	"packd/internal/base/durable"
	"packd/internal/base/mapped"
	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/pack"
	"packd/internal/git/packer"
	"packd/internal/git/reach"
)

// ErrPruned reports that objects which a push builds on were removed while it was under way.
var ErrPruned = errors.New("objects that the push builds on were just pruned: push again")

// Migrate moves into the repository the pushed objects that the accepted tips reach, and no others.
// The tips must have passed Connect. The objects are durable after Sync.
func (q *Quarantine) Migrate(ctx context.Context, accepted []object.ID) (err error) {
	r := q.base.repo
	if q.links == nil {
		q.links = &connectivity{Quarantine: q}
	}
	if q.options.Unchecked {
		accepted = nil
	}
	needs, err := q.links.needsOf(accepted)
	if err != nil {
		return err
	}
	if empty := r.format.EmptyTree(); slices.Contains(needs.outside, empty) && !q.base.objects.Stored(empty) {
		// Git reads the empty tree from nowhere, but its fsck wants it stored.
		if _, err := q.WriteObject(object.TypeTree, nil); err != nil {
			return err
		}
	}
	landing, err := q.packOf(ctx, needs.rows)
	if err != nil {
		return err
	}
	defer landing.Close()
	if q.hold, err = r.holdObjects(); err != nil {
		return err
	}
	if err := r.checkStillThere(needs.outside); err != nil {
		return err
	}
	loose, err := odb.ListLoose(q.Dir(), r.format)
	if err != nil {
		return err
	}
	for _, id := range loose {
		q.migrated = append(q.migrated, id.String()[:2]+"/"+id.String()[2:])
	}
	var steps []func() error
	dirs := map[string]bool{}
	if len(loose) > 0 {
		for _, id := range loose {
			dirs[filepath.Dir(odb.LoosePath(r.ObjectDir(), id))] = true
		}
		steps = append(steps, func() error { return q.migrateLoose(loose, dirs) })
	}
	if landing.Count > 0 {
		steps = append(steps, func() error { return q.migratePack(ctx, landing, needs.parents) })
	}
	q.syncNames = sync.OnceValue(func() error { return r.syncObjectDirs(dirs, landing.Count > 0) })
	return durable.Parallel(steps...)
}

func (r *Repo) syncObjectDirs(loose map[string]bool, packs bool) error {
	var syncs []func() error
	for dir := range loose {
		syncs = append(syncs, func() error { return r.options.FS.SyncDir(dir) })
	}
	if packs {
		syncs = append(syncs, r.syncPackDir)
	}
	return durable.Parallel(syncs...)
}

// migratePack publishes the pack, whose commits have the given parents outside it.
func (q *Quarantine) migratePack(ctx context.Context, landing *pack.Ingested, parents []object.ID) error {
	r := q.base.repo
	// The index holds facts about ids and no claim that they are stored, so it need not wait for the disk.
	var indexing sync.WaitGroup
	defer indexing.Wait()
	if !r.options.GitDefaults && q.view.indexable() {
		indexing.Go(func() {
			q.base.graphCovering(ctx, parents)
			r.extendIndex(q.links.batch)
		})
	}
	stem, err := q.workspace.reserve(landing.Stem, landing.Sync)
	if err == nil {
		err = q.workspace.moveIn(landing.Stem, stem, nil)
	}
	if err != nil {
		return err
	}
	q.migrated = append(q.migrated, "pack/"+filepath.Base(stem)+".pack", "pack/"+filepath.Base(stem)+".idx")
	return nil
}

// Sync ends a migration. Commit calls it beside its own first syncs, which saves a wait; anything
// else that may point a ref at the objects must call it first.
func (q *Quarantine) Sync() error {
	if q == nil || q.syncNames == nil {
		return nil
	}
	return q.syncNames()
}

// Migrated lists the files that Migrate put in place, relative to the object directory.
func (q *Quarantine) Migrated() []string { return q.migrated }

// packRow is an object's place in the index of the pushed pack.
type packRow uint32

// needs is what accepted tips reach: in the pack, and where they leave it.
type needs struct {
	rows    bitset.Set[packRow]
	outside []object.ID
	parents []object.ID // the commits among outside
}

func (c *connectivity) needsOf(accepted []object.ID) (n needs, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	n.rows = bitset.New[packRow](len(c.received.Types))
	reached, listed := make([]bool, len(c.commits)), map[object.ID]bool{}
	mark := func(o reach.Object) {
		if o.Type == object.TypeCommit {
			if at, ok := c.place[o.ID]; ok {
				reached[at] = true
			}
		}
		if c.file != nil {
			if row, ok := c.file.Row(o.ID); ok {
				n.rows.Add(packRow(row))
				return
			}
		}
		if !listed[o.ID] && c.outside[o.ID].err == nil {
			if listed[o.ID], n.outside = true, append(n.outside, o.ID); o.Type == object.TypeCommit {
				n.parents = append(n.parents, o.ID)
			}
		}
	}
	if err := c.markTips(accepted, mark); err != nil {
		return n, err
	}
	if len(c.tips) > 0 && c.acceptsAll(accepted) {
		// Connect has already looked at everything that the tips reach.
		for row := range c.judged.All() {
			n.rows.Add(row)
		}
		for id, found := range c.outside {
			mark(reach.Object{ID: id, Type: found.kind})
		}
		return n, nil
	}
	for at, id := range slices.Backward(c.commits) {
		if !reached[at] {
			c.batch.LeaveOut(at)
			continue
		}
		node, err := c.graph.Node(id)
		if err != nil {
			return n, err
		}
		for _, parent := range node.Parents {
			mark(reach.Object{ID: parent, Type: object.TypeCommit})
		}
		for o := range c.batch.Introduced(at) {
			mark(o)
		}
	}
	return n, nil
}

// acceptsAll reports that every tip lands, with all of its history.
func (c *connectivity) acceptsAll(accepted []object.ID) bool {
	distinct := slices.Compact(slices.SortedFunc(slices.Values(accepted), object.ID.Compare))
	return len(distinct) == len(c.tips) && len(c.roots) == 0
}

// packOf returns the pack as it was received if it holds nothing but the rows and the bases that
// completed it, and otherwise a new one of just the rows.
func (q *Quarantine) packOf(ctx context.Context, rows bitset.Set[packRow]) (landing *pack.Ingested, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	if q.options.Unchecked {
		return q.received, nil
	}
	wanted := rows.Count()
	if wanted == 0 {
		return &pack.Ingested{}, nil
	}
	for _, base := range q.received.Bases {
		if row, _ := q.file.Row(base); !rows.Has(packRow(row)) {
			wanted++
		}
	}
	if wanted == q.file.Count() {
		return q.received, nil
	}
	selection := reach.NewSelection(emptyIndexes[q.base.Format()])
	for row := range rows.All() {
		selection.Add(reach.Object{ID: q.file.ID(int(row)), Type: q.received.Types[row]})
	}
	return q.workspace.Ingester().IngestFrom(ctx, func(dest io.Writer) error {
		_, err := packer.Write(ctx, dest, q.view.objects, selection, packer.Options{OfsDelta: true})
		return err
	})
}

// migrateLoose moves what the server and the operator's hooks wrote into the quarantine.
func (q *Quarantine) migrateLoose(ids []object.ID, dirs map[string]bool) error {
	r := q.base.repo
	var prepare []func() error
	for _, file := range q.written {
		prepare = append(prepare, file.Sync)
	}
	for dir := range dirs {
		prepare = append(prepare, func() error { return r.EnsureDir(dir) })
	}
	if err := durable.Parallel(prepare...); err != nil {
		return err
	}
	for _, id := range ids {
		to := odb.LoosePath(r.ObjectDir(), id)
		if _, err := os.Stat(to); err == nil {
			continue
		}
		if err := q.workspace.place(odb.LoosePath(q.Dir(), id), to); err != nil {
			return err
		}
	}
	return nil
}
