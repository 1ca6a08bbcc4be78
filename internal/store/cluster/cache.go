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
	release  func() // unlocks home
	replicas map[ident.RepoID]*replica
}

func newCache(root string, limit limits.Bytes, pool *repo.Pool) *cache {
	return &cache{root: root, limit: limit, pool: pool, replicas: map[ident.RepoID]*replica{}}
}

// claim locks root for this process, unless another has it. It must come before the first use.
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
	c.home = c.root
	c.release = lock.Release
	entries, err := os.ReadDir(c.root)
	for _, entry := range entries {
		if id, ok := strings.CutSuffix(entry.Name(), ".git"); ok {
			c.replicas[ident.RepoID(id)] = newReplica(ident.RepoID(id), filepath.Join(c.root, entry.Name()))
		}
	}
	return err
}

func (c *cache) close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.release != nil {
		c.release()
	}
}

func (c *cache) scratch() (*durable.Scratch, error) {
	if err := os.MkdirAll(c.root, 0o750); err != nil {
		return nil, err
	}
	return durable.NewScratch(durable.OS{}, c.root, scratchPrefix)
}

// use returns a repository's replica, in whatever state, and keeps it in place until done is called.
func (c *cache) use(id ident.RepoID) (*replica, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.home == "" {
		home, err := c.scratch()
		if err != nil {
			return nil, err
		}
		c.home = home.Dir
		c.release = home.Close
	}
	r := c.replicas[id]
	if r == nil {
		r = newReplica(id, replicaDir(c.home, id))
		c.replicas[id] = r
	}
	r.users++
	r.lastUsed = time.Now()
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

// dirs returns the directories of the replicas that this process has used and still holds.
func (c *cache) dirs() map[ident.RepoID]string {
	c.mu.Lock()
	defer c.mu.Unlock()
	dirs := map[ident.RepoID]string{}
	for id, r := range c.replicas {
		if r.seq() > 0 {
			dirs[id] = r.dir
		}
	}
	return dirs
}

func idOf(dir string) ident.RepoID {
	return ident.RepoID(strings.TrimSuffix(filepath.Base(dir), ".git"))
}

// oldestFirst lists the replicas by their last use.
func (c *cache) oldestFirst() []*replica {
	c.mu.Lock()
	defer c.mu.Unlock()
	return slices.SortedFunc(maps.Values(c.replicas), func(a, b *replica) int { return a.lastUsed.Compare(b.lastUsed) })
}

// evict removes a replica unless it is in use.
func (c *cache) evict(id ident.RepoID) (evicted bool, err error) {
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
			total -= size
			count--
		}
	}
	return nil
}
