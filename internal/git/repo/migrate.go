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
	"packd/internal/base/throttle"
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
	if q.connected == nil {
		q.connected = &connectivity{Quarantine: q}
	}
	if q.options.Unchecked {
		accepted = nil
	}
	needed, err := q.connected.neededBy(accepted)
	if err != nil {
		return err
	}
	if empty := r.format.EmptyTree(); slices.Contains(needed.external, empty) && !q.base.objects.Stored(empty) {
		// Git can read the empty tree without storing it, but its fsck wants it stored.
		if _, err := q.WriteObject(object.TypeTree, nil); err != nil {
			return err
		}
	}
	migrating, err := q.packOf(ctx, needed.rows)
	if err != nil {
		return err
	}
	defer migrating.Close()
	loose, err := q.listLoose()
	if err != nil {
		return err
	}
	if err := q.claimRoom(ctx, migrating, loose); err != nil {
		return err
	}
	throttle.Unpace(ctx) // others may wait for the lock
	if q.pruneLock, err = r.blockPruning(); err != nil {
		return err
	}
	if q.options.CheckMoved != nil && r.options.Backend == nil { // a Backend commits by the repository's id
		if err := q.options.CheckMoved(); err != nil {
			return err
		}
	}
	if err := r.checkNotPruned(needed.external); err != nil {
		return err
	}
	if err := q.connected.checkStillShallow(); err != nil {
		return err
	}
	if migrating.Count > 0 {
		q.startIndexing(ctx, needed.parents)
	}
	if migrating.Small != nil {
		q.group = r.queuePack(migrating.Small)
		q.syncDirs = q.group.sync
		return nil
	}
	defer q.indexing.Wait()
	return q.moveFiles(ctx, migrating, loose)
}

func (q *Quarantine) listLoose() ([]object.ID, error) {
	if !q.workspace.hasDir() {
		return nil, nil
	}
	return odb.ListLoose(q.workspace.Dir(), q.base.Format())
}

// moveFiles migrates a quarantine that is on disk.
func (q *Quarantine) moveFiles(ctx context.Context, migrating *pack.Ingested, loose []object.ID) error {
	r := q.base.repo
	var steps []func() error
	dirs := map[string]bool{}
	if len(loose) > 0 {
		for _, id := range loose {
			dirs[filepath.Dir(odb.LoosePath(r.ObjectDir(), id))] = true
		}
		steps = append(steps, func() error { return q.migrateLoose(loose, dirs) })
	}
	if migrating.Count > 0 {
		steps = append(steps, func() error { return q.migratePack(ctx, migrating) })
	}
	q.syncDirs = sync.OnceValue(func() error { return r.syncObjectDirs(dirs, migrating.Count > 0) })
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

// startIndexing adds the pushed commits, which have the given parents outside the pack, to the index.
// That never says that an object is stored, so it may be extended before the pack is written.
func (q *Quarantine) startIndexing(ctx context.Context, parents []object.ID) {
	if q.extendsIndex() {
		q.indexing.Go(func() {
			q.base.indexedGraph(ctx, parents)
			q.base.repo.extendIndex(q.connected.batch)
		})
	}
}

func (q *Quarantine) migratePack(ctx context.Context, migrating *pack.Ingested) error {
	reserved, err := q.workspace.Reserve(ctx, migrating)
	if err != nil {
		return err
	}
	return q.workspace.moveIn(reserved)
}

func (q *Quarantine) extendsIndex() bool {
	return !q.base.repo.options.GitDefaults && q.view.indexable()
}

// publish puts a queued pack into the repository, but not yet durably.
func (q *Quarantine) publish() error {
	if q == nil || q.group == nil {
		return nil
	}
	return q.group.publish()
}

// Sync ends a migration. Commit calls it beside its own first syncs, which saves a wait; anything
// else that may point a ref at the objects must call it first.
func (q *Quarantine) Sync() error {
	if q == nil || q.syncDirs == nil {
		return nil
	}
	return q.syncDirs()
}

// packRow is an object's place in the index of the pushed pack.
type packRow uint32

// neededObjects is what accepted tips reach in the pack, and the objects outside it that those refer to.
type neededObjects struct {
	rows     bitset.Set[packRow]
	external []object.ID
	parents  []object.ID // the commits among external
}

func (c *connectivity) neededBy(accepted []object.ID) (n neededObjects, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	n.rows = bitset.New[packRow](len(c.received.Types))
	reached, listed := make([]bool, len(c.commits)), map[object.ID]bool{}
	mark := func(o reach.Object) {
		if o.Type == object.TypeCommit {
			if at, ok := c.position[o.ID]; ok {
				reached[at] = true
			}
		}
		if c.file != nil {
			if row, ok := c.file.Row(o.ID); ok {
				n.rows.Add(packRow(row))
				return
			}
		}
		if !listed[o.ID] && c.external[o.ID].err == nil {
			listed[o.ID] = true
			n.external = append(n.external, o.ID)
			if o.Type == object.TypeCommit {
				n.parents = append(n.parents, o.ID)
			}
		}
	}
	if err := c.markTips(accepted, mark); err != nil {
		return n, err
	}
	if len(c.tips) > 0 && c.acceptsAll(accepted) {
		// Connect has already looked at everything that the tips reach.
		for row := range c.needed.All() {
			n.rows.Add(row)
		}
		for id, found := range c.external {
			mark(reach.Object{ID: id, Type: found.kind})
		}
		return n, nil
	}
	for at, id := range slices.Backward(c.commits) {
		if !reached[at] {
			c.batch.Exclude(at)
			continue
		}
		node, err := c.graph.Node(id)
		if err != nil {
			return n, err
		}
		for _, parent := range node.Parents {
			mark(reach.Object{ID: parent, Type: object.TypeCommit})
		}
	}
	return n, c.markIntroduced(reached, mark)
}

// markIntroduced visits what the reached commits introduce.
func (c *connectivity) markIntroduced(reached []bool, mark func(reach.Object)) error {
	visit := func(o reach.Object) error {
		mark(o)
		return nil
	}
	skipped := false
	for at, wanted := range reached {
		if !wanted {
			skipped = true
		} else if err := c.eachIntroduced(at, skipped, visit); err != nil {
			return err
		}
	}
	return nil
}

// acceptsAll reports that every tip is accepted, with all of its history.
func (c *connectivity) acceptsAll(accepted []object.ID) bool {
	distinct := slices.Compact(slices.SortedFunc(slices.Values(accepted), object.ID.Compare))
	return len(distinct) == len(c.tips) && len(c.roots) == 0
}

// packOf returns the pack as it was received if it holds nothing but the rows and the bases that
// completed it, and otherwise a new one of just the rows.
func (q *Quarantine) packOf(ctx context.Context, rows bitset.Set[packRow]) (migrating *pack.Ingested, err error) {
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
	if err := q.workspace.makeDir(); err != nil { // only a pack as it was received is queued
		return nil, err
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
		if err := q.workspace.move(odb.LoosePath(q.workspace.Dir(), id), to); err != nil {
			return err
		}
	}
	return nil
}
