package repo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"sync"
	"sync/atomic"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/fsck"
	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/pack"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
)

// QuarantineOptions says how a push is received. All of it is optional.
type QuarantineOptions struct {
	// Scope allows building only on what its refs reach. Nil allows any object whose history is complete.
	Scope *refs.Scope
	// Known are tips that the pusher may build on, such as the present ids of the pushed refs.
	// They are trusted, and tried before all refs are.
	Known      []object.ID
	Fsck       *fsck.Checker
	MaxInput   limits.Bytes // a larger pack fails with ErrMaxInput
	RejectThin bool
	Unchecked  bool                     // Connect is skipped, and the whole pack migrates; needs Options.GitDefaults
	Progress   func(done, total int)    // of resolving; called from several goroutines
	Inflating  func(limits.Bytes) error // see pack.Ingester
	Received   func()                   // the pack's last byte has been read
	// InMemory keeps a small pack in memory unless Dir is called. Migrate then only queues it: it enters
	// the repository in Sync or Repo.Commit, in one pack with the others that are queued by then.
	InMemory bool
	// Claim is told how much a migration adds to [Repo.DiskUsage], unless that is nothing, and may refuse it.
	Claim func(context.Context, limits.Bytes) error
	// CheckMoved fails if another repository has taken this one's directory. Migrate calls it once no rename can begin.
	CheckMoved func() error
}

// ErrMaxInput reports a pack larger than QuarantineOptions.MaxInput.
var ErrMaxInput = errors.New("pack exceeds maximum allowed size")

// Quarantine holds pushed objects where no other request sees them. The order of use is Receive,
// Connect, Migrate, Repo.Commit, Close; one goroutine at a time.
type Quarantine struct {
	options    QuarantineOptions
	base       *Snapshot // the repository alone
	view       *Snapshot
	oldViews   []*Snapshot // earlier views, which callers may still hold
	visibility *visibility
	workspace  *Workspace

	received  *pack.Ingested
	file      *pack.File // nil if no object came
	connected *connectivity
	pruneLock *durable.Lock  // against pruning, from Migrate on
	written   []durable.File // loose objects, which are synced only if they migrate
	syncDirs  func() error
	group     *packGroup // where the pack is queued, if it is
	indexing  sync.WaitGroup

	extraParents atomic.Int64
}

// NewQuarantine makes an empty quarantine over the snapshot. Close it.
func (s *Snapshot) NewQuarantine(options QuarantineOptions) (*Quarantine, error) {
	s.repo.recovered.Do(func() { _ = s.repo.sweep() }) // stale quarantines do not affect this push
	workspace := s.repo.newLazyWorkspace()
	if !options.InMemory {
		if err := workspace.makeDir(); err != nil {
			return nil, err
		}
	}
	var scope refs.Scope
	if options.Scope != nil {
		scope = *options.Scope
	}
	base := s.with("", nil, &reach.NodeCache{})
	q := &Quarantine{
		options: options, workspace: workspace, received: &pack.Ingested{},
		base: base, visibility: base.newVisibility(scope, options.Known),
	}
	q.view = s.with(q.dirIfMade(), nil, &reach.NodeCache{})
	return q, nil
}

// with returns a separate snapshot that also sees a quarantine's directory and pack, if it has them.
func (s *Snapshot) with(dir string, incoming *pack.File, nodes *reach.NodeCache) *Snapshot {
	return &Snapshot{
		Refs: s.Refs, Config: s.Config, repo: s.repo.retain(),
		objects: s.objects.With(dir, incoming), grafts: s.grafts, nodes: nodes,
	}
}

// Dir returns the absolute path of the quarantine, which is an object directory. It writes one
// that was in memory to disk. Call it before Migrate.
func (q *Quarantine) Dir() (string, error) {
	if err := q.moveToDisk(); err != nil {
		return "", fmt.Errorf("write the quarantine to disk: %w", err)
	}
	return q.workspace.Dir(), nil
}

// moveToDisk leaves the view reading from memory.
func (q *Quarantine) moveToDisk() error {
	small := q.received.Small
	if err := q.workspace.makeDir(); err != nil || small == nil {
		return err
	}
	create := func(path string) (durable.File, error) { return q.base.repo.options.FS.Create(path, 0o444) }
	written, err := small.Write(filepath.Join(q.workspace.PackDir(), small.Name()), create)
	if err != nil {
		return err
	}
	written.Count, written.Bytes = q.received.Count, q.received.Bytes
	written.Bases, written.Types = q.received.Bases, q.received.Types
	q.received = written
	return nil
}

func (q *Quarantine) dirIfMade() string {
	if !q.workspace.hasDir() {
		return ""
	}
	return q.workspace.Dir()
}

// View is the repository plus the quarantine. It lives until Close.
func (q *Quarantine) View() *Snapshot { return q.view }

// Bytes is how much of the pack was read.
func (q *Quarantine) Bytes() limits.Bytes { return q.received.Bytes }

// Count is the number of objects received.
func (q *Quarantine) Count() int { return q.received.Count }

// Receive reads one pack, indexes it and checks each object. It does not wait for the stream to end.
func (q *Quarantine) Receive(ctx context.Context, source io.Reader) (err error) {
	g := q.view.graphWithIndex(nil)
	ingester := q.workspace.Ingester()
	ingester.Limits = q.base.repo.Limits()
	ingester.Received = q.options.Received
	ingester.Progress = q.options.Progress
	ingester.Inflating = q.options.Inflating
	ingester.MaxBytes, ingester.MaxBytesErr = q.maxInput()
	ingester.Check = func(id object.ID, kind object.Type, data []byte) (err error) {
		if q.options.Fsck != nil {
			err = q.options.Fsck.Check(id, kind, data)
		}
		if err == nil && kind == object.TypeTree && !q.workspace.hasDir() {
			odb.RememberTree(id, data)
		}
		if err == nil && kind == object.TypeCommit {
			node, _ := g.CacheCommit(id, data) // Connect reports a malformed commit, if a ref needs it
			err = q.chargeParents(ctx, len(node.Parents))
		}
		return err
	}
	if !q.options.RejectThin {
		ingester.Base = func(id object.ID) (object.Type, int64, io.ReadCloser, error) { return q.openBase(ctx, id) }
	}
	if q.received, err = ingester.Ingest(ctx, source); err != nil || q.Count() == 0 {
		return err
	}
	if q.file, err = q.received.Open(q.base.Format()); err != nil {
		return err
	}
	q.oldViews = append(q.oldViews, q.view)
	q.view = q.base.with(q.dirIfMade(), q.file, g.Nodes)
	if q.options.Fsck != nil {
		return q.options.Fsck.Finish(visibleReader{q.view, q, ctx})
	}
	return nil
}

// chargeParents accounts for a commit's parents beyond those that any received object has room for.
// A delta of a few bytes can repeat thousands, and each stays in the index, so each counts as many paths.
func (q *Quarantine) chargeParents(ctx context.Context, count int) error {
	const usualParents, parentMemory, pathsPerParent = 2, 64, 64
	if count <= usualParents {
		return nil
	}
	limit := q.base.repo.Limits().TreePaths / pathsPerParent
	if q.extraParents.Add(int64(count-usualParents)) > int64(limit) {
		return limits.Exceeded("tree_paths", "the number of parents of these merges", limit)
	}
	size := parentMemory * limits.Bytes(count)
	memory, err := throttle.Reserve(ctx, size)
	memory.Shrink(size) // it was rounded up
	return err
}

// emptyPackSize lets a repository that is over its quota still take a push that adds nothing.
const emptyPackSize = pack.HeaderSize + 32

// maxInput ends a pack early that cannot fit. QuarantineOptions.Claim has the last word.
func (q *Quarantine) maxInput() (limits.Bytes, error) {
	quota := q.base.repo.Limits().RepoQuota
	room := max(quota-q.base.Size(), emptyPackSize)
	if q.options.MaxInput > 0 && q.options.MaxInput < room {
		return q.options.MaxInput, ErrMaxInput
	}
	return room, limits.Exceeded("repo_quota", "with this push, the repository", quota)
}

// checkVisible makes an object of the repository that the pusher may not build on look missing.
func (q *Quarantine) checkVisible(ctx context.Context, id object.ID) error {
	if q.options.Scope == nil || id == q.base.Format().EmptyTree() {
		return nil
	}
	visible, err := q.visibility.isVisible(ctx, id)
	if err == nil && !visible {
		err = object.MissingError{ID: id}
	}
	return err
}

func (q *Quarantine) openBase(ctx context.Context, id object.ID) (object.Type, int64, io.ReadCloser, error) {
	if err := q.checkVisible(ctx, id); err != nil {
		return 0, 0, nil, err
	}
	return q.base.Stream(id)
}

// visibleReader reads only what was pushed or may be built on, since fsck's messages quote what it reads.
type visibleReader struct {
	view       *Snapshot
	quarantine *Quarantine
	ctx        context.Context
}

func (p visibleReader) check(id object.ID) error {
	if _, pushed, err := p.quarantine.row(id); pushed || err != nil {
		return err
	}
	return p.quarantine.checkVisible(p.ctx, id)
}

func (p visibleReader) Stat(id object.ID) (object.Type, int64, error) {
	if err := p.check(id); err != nil {
		return 0, 0, err
	}
	return p.view.Stat(id)
}

func (p visibleReader) Read(id object.ID) (object.Type, []byte, error) {
	if err := p.check(id); err != nil {
		return 0, nil, err
	}
	return p.view.Read(id)
}

func (p visibleReader) Stream(id object.ID) (object.Type, int64, io.ReadCloser, error) {
	if err := p.check(id); err != nil {
		return 0, 0, nil, err
	}
	return p.view.Stream(id)
}

// WriteObject adds a loose object of the server's own, which migrates with the rest.
func (q *Quarantine) WriteObject(kind object.Type, data []byte) (object.ID, error) {
	id, err := q.base.Format().NewHasher().Sum(kind, data)
	if err != nil {
		return id, err
	}
	dir, err := q.Dir()
	if err != nil {
		return id, err
	}
	fsys, path := q.base.repo.options.FS, odb.LoosePath(dir, id)
	if err := fsys.Mkdir(filepath.Dir(path), 0o777); err != nil && !errors.Is(err, fs.ErrExist) {
		return id, err
	}
	file, err := fsys.Create(path, 0o444)
	if errors.Is(err, fs.ErrExist) {
		return id, nil
	} else if err != nil {
		return id, err
	}
	q.written = append(q.written, file)
	_, err = file.Write(odb.EncodeLoose(kind, data))
	return id, err
}

// RemoveObject takes back what WriteObject added.
func (q *Quarantine) RemoveObject(id object.ID) error {
	return q.base.repo.options.FS.Remove(odb.LoosePath(q.workspace.Dir(), id))
}

// Close removes whatever did not migrate. It may be called more than once.
func (q *Quarantine) Close() {
	q.indexing.Wait()
	if q.group != nil {
		q.base.repo.leaveGroup(q.group, q.received.Small)
		q.group = nil
	}
	if q.file != nil {
		q.file.Release()
		q.file = nil
	}
	for _, file := range q.written {
		_ = file.Close() // Sync reports what matters
	}
	q.written = nil
	q.received.Close()
	q.workspace.Close()
	q.pruneLock.Release()
	for _, s := range append(q.oldViews, q.view, q.base) {
		s.Close()
	}
}
