package cluster

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/git/repo"
	"packd/internal/records/database"
	"packd/internal/store/cluster/bucket"
	"packd/internal/store/cluster/ledger"
)

// replica is one repository on this node's disk. Refs, settings and the list of files change there
// only by catching up with the ledger; pushes add object files, which the next commit shares.
type replica struct {
	id              ident.RepoID
	dir             string
	skipSharedIndex bool // does not download the bucket's copy of the index

	users           int       // guarded by cache.mu
	lastUsed        time.Time // likewise
	head            atomic.Pointer[ledger.Head]
	size            atomic.Int64
	readers         readers
	queue           commitQueue
	committingLocal sync.Mutex

	mu      sync.Mutex // held while the disk catches up
	files   []ledger.File
	indexes []ledger.File
	shallow string // as the ledger has it
	watch   refWatch
}

func replicaDir(home string, id ident.RepoID) string { return filepath.Join(home, string(id)+".git") }

func newReplica(id ident.RepoID, dir string) *replica {
	r := &replica{id: id, dir: dir}
	r.head.Store(&ledger.Head{})
	return r
}

// seq is zero until this process has compared the directory with the ledger.
func (r *replica) seq() ledger.Seq    { return r.head.Load().Seq }
func (r *replica) pruned() ledger.Seq { return r.head.Load().Pruned }
func (r *replica) objects() string    { return filepath.Join(r.dir, "objects") }

// diskSize measures the directory once after each change.
func (r *replica) diskSize() limits.Bytes {
	size := r.size.Load()
	if size == 0 {
		_ = filepath.WalkDir(r.dir, func(_ string, entry fs.DirEntry, err error) error {
			if err == nil {
				if info, err := entry.Info(); err == nil {
					size += info.Size()
				}
			}
			return nil
		})
		r.size.Store(size)
	}
	return limits.Bytes(size)
}

// readers counts the requests that use a replica by the replica's last prune when each began.
type readers struct {
	mu    sync.Mutex
	count map[ledger.Seq]int
}

func (r *readers) add(pruned ledger.Seq) (remove func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.count == nil {
		r.count = map[ledger.Seq]int{}
	}
	r.count[pruned]++
	return func() {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.count[pruned]--
		if r.count[pruned] == 0 {
			delete(r.count, pruned)
		}
	}
}

// oldest is the last prune before the oldest running request began.
func (r *readers) oldest() ledger.Seq {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.count) == 0 {
		return 0
	}
	return slices.Min(slices.Collect(maps.Keys(r.count)))
}

// latest, as the seq to catch up to, is whatever the ledger has.
const latest ledger.Seq = math.MaxInt64

// maxRereads bounds the retries when repacks keep removing files as they are downloaded.
const maxRereads = 4

// catchUp brings a replica to the ledger's present state, unless it is at seq once r.mu is taken.
func (n *Node) catchUp(ctx context.Context, r *replica, seq ledger.Seq) error {
	return n.catchUpFrom(ctx, r, seq, replicaDir(n.cache.root, r.id))
}

// catchUpFrom takes from another copy of the repository, by hard links, the files that it has.
func (n *Node) catchUpFrom(ctx context.Context, r *replica, seq ledger.Seq, sourceDir string) error {
	before := r.seq()
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, err := os.Lstat(r.dir + "/HEAD"); err != nil {
		r.head.Store(&ledger.Head{})
	}
	if now := r.seq(); now == seq || before < seq && seq < now {
		return nil
	}
	for attempt := 0; ; attempt++ {
		state, err := n.ledger.Read(ctx, r.id, r.seq())
		if err != nil {
			return err
		}
		err = n.apply(ctx, r, state, sourceDir)
		_, outage := database.Outage(err)
		switch {
		case err == nil, ctx.Err() != nil, attempt == maxRereads:
			return hideNotExist(err)
		case errors.Is(err, bucket.ErrMissing):
		case !outage && attempt == 0 && r.seq() == 0: // what an earlier run left may be damaged
			n.pool.Forget(r.dir)
			if err := os.RemoveAll(r.dir); err != nil {
				return err
			}
		default:
			return hideNotExist(err)
		}
	}
}

// hideNotExist drops fs.ErrNotExist from an error: callers would take a missing cache file for a missing repository.
func hideNotExist(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return errors.New("update the cache: " + err.Error())
	}
	return err
}

// apply needs r.mu. Objects arrive before the refs that name them and leave after, so requests that
// run meanwhile see a whole repository; and seq moves last, so a failure is repaired by the next try.
func (n *Node) apply(ctx context.Context, r *replica, state *ledger.State, sourceDir string) error {
	defer r.size.Store(0)
	first := r.seq() == 0
	if first {
		if err := n.prepareDir(r, state); err != nil {
			return err
		}
	}
	if state.Settings != nil {
		if err := writeSettings(r.dir, state.Settings); err != nil {
			return err
		}
	}
	files, indexes := splitIndexes(state.Files)
	added, removed := compareFiles(r.files, files)
	if err := n.fetchFiles(ctx, r.objects(), filepath.Join(sourceDir, "objects"), added); err != nil {
		return err
	}
	r.files = append(r.files, added...)
	r.indexes = indexes
	if first {
		n.seedIndex(ctx, r)
	}
	opened, err := n.pool.Open(r.dir)
	if err != nil {
		return err
	}
	defer opened.Close()
	if err := addShallow(opened, state); err != nil {
		return err
	}
	if err := r.applyRefs(opened, state, first); err != nil {
		return err
	}
	if err := r.removeShallow(opened, state, first); err != nil {
		return err
	}
	if err := removeFiles(r.objects(), removed); err != nil {
		return err
	}
	if state.Pruned != r.pruned() && len(removed) > 0 {
		// The index and the list of displaced tips may name what was pruned.
		if err := opened.DropIndex(); err != nil {
			return err
		}
		n.seedIndex(ctx, r)
		n.pool.Forget(r.dir)
	}
	r.files = files
	r.head.Store(new(state.Head))
	return nil
}

// prepareDir makes a replica's directory, or clears up in one that an earlier run left. Object files
// that are found count as shared, with no key, so those that the ledger does not list are removed.
func (n *Node) prepareDir(r *replica, state *ledger.State) error {
	r.files = nil
	if _, err := os.Lstat(r.dir + "/HEAD"); err != nil {
		n.pool.Forget(r.dir)
		return errors.Join(os.RemoveAll(r.dir), repo.Init(r.dir, state.Format, n.options))
	}
	leftovers, _ := filepath.Glob(filepath.Join(r.objects(), downloadPrefix+"*"))
	for _, path := range append(leftovers, r.dir+"/shallow.lock") {
		if err := os.RemoveAll(path); err != nil {
			return err
		}
	}
	found, err := listFiles(r.objects())
	for _, f := range found {
		r.files = append(r.files, ledger.File{Name: f.name})
	}
	return err
}

// compareFiles returns the files that are new, and the names that no file has any more.
func compareFiles(before, after []ledger.File) (added []ledger.File, removed []string) {
	known, live := map[bucket.Key]bool{}, map[string]bool{}
	for _, f := range before {
		known[f.Key] = true
	}
	for _, f := range after {
		live[f.Name] = true
		if !known[f.Key] {
			added = append(added, f)
		}
	}
	for _, f := range before {
		if !live[f.Name] {
			removed = append(removed, f.Name)
		}
	}
	return added, removed
}

// unshared lists the object files that only this node has. It needs r.mu.
func (r *replica) unshared() ([]localFile, error) {
	shared := make(map[string]bool, len(r.files))
	for _, f := range r.files {
		shared[f.Name] = true
	}
	files, err := listFiles(r.objects())
	return slices.DeleteFunc(files, func(f localFile) bool { return shared[f.name] }), err
}
