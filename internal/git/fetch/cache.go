package fetch

import (
	"cmp"
	"container/list"
	"context"
	"sync"
	"time"

	"packd/internal/base/limits"
	"packd/internal/base/lru"
)

const (
	// DefaultCacheMemory is for the packs of a Cache.
	DefaultCacheMemory = 128 * limits.MiB
	defaultCacheDisk   = 4 * limits.GiB
	// One pack may use 1/memoryShares of the memory budget.
	memoryShares = 8
	// maxCacheFiles bounds the descriptors that packs on disk hold.
	maxCacheFiles = 16
	// maxOversized bounds the set of keys whose packs were too large for memory and had only one client.
	maxOversized = 4096
	// packTTL also bounds how long the cache holds a copy of a pruned object, which no reader can request.
	packTTL = 5 * time.Minute
)

// CacheOptions bound a Cache. A size of zero takes the default.
type CacheOptions struct {
	Dir    string // for temporary files, which are unlinked at once; the system's if empty
	Memory limits.Bytes
	Disk   limits.Bytes
}

// Cache builds a pack once for all who ask for it meanwhile, and keeps it for a few minutes.
// It also caches lists of refs until a ref changes.
//
// A pack is built into a spool, from which each client reads at its own pace. The spool is in memory at
// first. One that exceeds its share continues on disk, unless it has only ever had one client: then the
// rest goes straight to that client, and it is the next such request that is spooled.
type Cache struct {
	dir   string
	lists *lru.Cache[listKey, cachedList]

	mu                  sync.Mutex // guards the spools too
	spools              map[packKey]*spool
	cached              list.List // finished spools, the least recently used first
	oversized           map[packKey]struct{}
	memory, disk, files budget
	closed              bool
}

// budget is an amount of one resource.
type budget struct{ used, limit int64 }

// NewCache returns an empty Cache.
func NewCache(options CacheOptions) *Cache {
	return &Cache{
		dir:       options.Dir,
		lists:     lru.New[listKey, cachedList](int64(listCacheSize)),
		spools:    map[packKey]*spool{},
		oversized: map[packKey]struct{}{},
		memory:    budget{limit: int64(cmp.Or(options.Memory, DefaultCacheMemory))},
		disk:      budget{limit: int64(cmp.Or(options.Disk, defaultCacheDisk))},
		files:     budget{limit: maxCacheFiles},
	}
}

// Close evicts all packs. Running requests still finish.
func (c *Cache) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	for _, s := range c.spools {
		s.evict()
	}
}

// deliver sends a pack, and builds it unless another request is building it or it is cached.
func (c *Cache) deliver(ctx context.Context, key packKey, job packJob, client *recipient) error {
	if f := c.join(key); f != nil {
		return f.serve(ctx, client)
	}
	release, err := job.admit(ctx)
	if err != nil {
		return err
	}
	defer release()

	// The pack outlives its first client if others follow it.
	buildCtx, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	f, first := c.joinOrStart(key, cancel)
	if !first {
		release()
		return f.serve(ctx, client)
	}
	f.builds = true
	p := producer{spool: f.spool, first: f, client: client, release: release, served: make(chan struct{})}
	return p.run(ctx, buildCtx, job)
}

func (c *Cache) join(key packKey) *follower {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.spools[key]; s != nil {
		return s.addFollower()
	}
	return nil
}

func (c *Cache) joinOrStart(key packKey, cancel func()) (f *follower, started bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if s := c.spools[key]; s != nil {
		return s.addFollower(), false
	}
	s := newSpool(c, key, cancel)
	if !c.closed {
		c.spools[key] = s
	}
	return s.addFollower(), true
}

// reserve takes an amount of a budget for a spool, evicting idle packs to make room. The caller holds the lock.
func (c *Cache) reserve(s *spool, b *budget, amount int64) bool {
	for next := c.cached.Front(); b.used+amount > b.limit; {
		if next == nil {
			return false
		}
		old := next.Value.(*spool)
		next = next.Next()
		if len(old.followers) == 0 && old.reserved[b] > 0 {
			old.evict()
		}
	}
	b.used += amount
	s.reserved[b] += amount
	return true
}

func (c *Cache) markOversized(key packKey) {
	if len(c.oversized) == maxOversized {
		clear(c.oversized)
	}
	c.oversized[key] = struct{}{}
}
