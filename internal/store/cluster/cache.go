package cluster

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/git/repo"
	"packd/internal/store/cluster/ledger"
)

const (
	// scratchPrefix starts the names of directories that last as long as their process holds a lock on them.
	scratchPrefix = "scratch-"
	// maxReplicas bounds the cache's memory, as its size bounds the disk.
	maxReplicas = 50_000
)

// cache holds a node's replicas, each in a directory named for its id. The server has root to
// itself. Any other process works in a scratch directory, and borrows the server's files by hard links.
type cache struct {
	root  string
	limit limits.Bytes
	pool  *repo.Pool

	mu       sync.Mutex
	home     string // of the replicas: root, a scratch directory, or empty before the first use
	lock     *durable.Lock
	replicas map[ledger.RepoID]*replica
}

func newCache(root string, limit limits.Bytes, pool *repo.Pool) *cache {
	return &cache{root: root, limit: limit, pool: pool, replicas: map[ledger.RepoID]*replica{}}
}

// ClaimCache makes this process the one that keeps the cache between runs, unless another does.
// Call it before the first Acquire.
func (n *Node) ClaimCache() error { return n.cache.claim() }

func (c *cache) claim() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := os.MkdirAll(c.root, 0o750); err != nil {
		return err
	}
	lock, err := durable.Flock(c.root, durable.TryExclusive)
	if errors.Is(err, durable.ErrHeld) {
		return nil
	} else if err != nil {
		return err
	}
	c.home, c.lock = c.root, lock
	entries, err := os.ReadDir(c.root)
	for _, entry := range entries {
		if id, ok := strings.CutSuffix(entry.Name(), ".git"); ok {
			c.replicas[ledger.RepoID(id)] = newReplica(ledger.RepoID(id), filepath.Join(c.root, entry.Name()))
		}
	}
	return err
}

func (c *cache) close() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	defer c.lock.Release()
	if c.home == "" || c.home == c.root {
		return nil
	}
	return os.RemoveAll(c.home)
}

// scratch makes a directory that is cleared away once its lock is gone.
func (c *cache) scratch() (dir string, lock *durable.Lock, err error) {
	dir = durable.TempName(c.root, scratchPrefix)
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return "", nil, err
	}
	lock, err = durable.Flock(dir, durable.Exclusive)
	return dir, lock, err
}

// use returns a repository's replica, in whatever state, and keeps it in place until done is called.
func (c *cache) use(id ledger.RepoID, path ident.Repo) (r *replica, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.home == "" {
		if c.home, c.lock, err = c.scratch(); err != nil {
			return nil, err
		}
	}
	if r = c.replicas[id]; r == nil {
		r = newReplica(id, replicaDir(c.home, id))
		c.replicas[id] = r
	}
	r.users++
	r.lastUsed, r.path = time.Now(), path
	return r, nil
}

// useDir is use for a directory. It returns nil for one that is not a replica's.
func (c *cache) useDir(dir string) *replica {
	c.mu.Lock()
	defer c.mu.Unlock()
	r := c.replicas[idOf(dir)]
	if r != nil {
		r.users++
	}
	return r
}

func (c *cache) done(r *replica) {
	c.mu.Lock()
	defer c.mu.Unlock()
	r.users--
}

func (c *cache) dirOf(id ledger.RepoID) string {
	c.mu.Lock()
	defer c.mu.Unlock()
	return replicaDir(c.home, id)
}

// Cached returns the directories of the repositories that this process has used and still holds.
func (n *Node) Cached() map[ident.Repo]string {
	n.cache.mu.Lock()
	defer n.cache.mu.Unlock()
	dirs := map[ident.Repo]string{}
	for _, r := range n.cache.replicas {
		if r.seq() > 0 {
			dirs[r.path] = r.dir
		}
	}
	return dirs
}

// PathOf returns the path by which a directory was last acquired.
func (n *Node) PathOf(dir string) (path ident.Repo) {
	n.cache.mu.Lock()
	defer n.cache.mu.Unlock()
	if r := n.cache.replicas[idOf(dir)]; r != nil {
		path = r.path
	}
	return path
}

func idOf(dir string) ledger.RepoID {
	return ledger.RepoID(strings.TrimSuffix(filepath.Base(dir), ".git"))
}

// oldestFirst lists the replicas by their last use.
func (c *cache) oldestFirst() []*replica {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.SortedFunc(maps.Values(c.replicas), func(a, b *replica) int { return a.lastUsed.Compare(b.lastUsed) })
}

// evict removes a replica unless it is in use.
func (c *cache) evict(id ledger.RepoID) (evicted bool, err error) {
	c.mu.Lock()
	r := c.replicas[id]
	if r == nil || r.users > 0 {
		c.mu.Unlock()
		return false, nil
	}
	c.pool.Forget(r.dir)
	trash := durable.TempName(c.root, scratchPrefix)
	if err = os.Rename(r.dir, trash); err == nil || errors.Is(err, fs.ErrNotExist) {
		delete(c.replicas, id)
		evicted = true
	}
	c.mu.Unlock()
	if !evicted {
		return false, err
	}
	return true, os.RemoveAll(trash)
}

// shrink evicts the replicas that were used longest ago until the rest fit. The latest always stays.
func (c *cache) shrink() error {
	replicas := c.oldestFirst()
	var total limits.Bytes
	for _, r := range replicas {
		total += r.diskSize()
	}
	count := len(replicas)
	for _, r := range replicas[:max(0, count-1)] {
		if total <= c.limit && count <= maxReplicas {
			break
		}
		size := r.diskSize()
		evicted, err := c.evict(r.id)
		if err != nil {
			return err
		}
		if evicted {
			total, count = total-size, count-1
		}
	}
	return nil
}

// clearScratch removes what dead processes left.
func (c *cache) clearScratch() error {
	dirs, _ := os.ReadDir(c.root) // none before the first use
	var failures []error
	for _, entry := range dirs {
		if !strings.HasPrefix(entry.Name(), scratchPrefix) {
			continue
		}
		// A directory is locked a moment after it is made.
		if info, err := entry.Info(); err != nil || time.Since(info.ModTime()) < time.Minute {
			continue
		}
		dir := filepath.Join(c.root, entry.Name())
		if lock, err := durable.Flock(dir, durable.TryExclusive); err == nil {
			failures = append(failures, os.RemoveAll(dir))
			lock.Release()
		}
	}
	return errors.Join(failures...)
}
