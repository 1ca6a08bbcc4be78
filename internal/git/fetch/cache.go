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
	defaultCacheMemory = 128 * limits.MiB
	defaultCacheDisk   = 4 * limits.GiB
	// memoryShares is how many packs of the largest size that is kept in memory fit there.
	memoryShares = 8
	// maxCacheFiles bounds the descriptors that packs on disk hold.
	maxCacheFiles = 16
	// maxOutgrown bounds the memory of packs that were too large to keep for one client.
	maxOutgrown = 4096
	// keepTime also bounds how long a copy of a pruned object lingers, out of every reader's reach.
	keepTime = 5 * time.Minute
)

// CacheOptions bound a Cache. A size of zero takes the default.
type CacheOptions struct {
	Dir    string // for temporary files, which are unlinked at once; the system's if empty
	Memory limits.Bytes
	Disk   limits.Bytes
}

// Cache builds a pack once for all who ask for it meanwhile, and keeps it for a few minutes.
// It also remembers lists of refs until a ref changes.
//
// A pack is built into a spool, from which each client reads at its own pace. The spool is in memory at
// first. One that outgrows its share continues on disk, unless it has only ever had one client: then the
// rest goes straight to that client, and it is the next such request that is spooled.
type Cache struct {
	dir   string
	memos *lru.Cache[memoKey, memo]

	mu                  sync.Mutex // guards the spools too
	spools              map[packKey]*spool
	kept                list.List // finished spools, the least lately used first
	outgrown            map[packKey]struct{}
	memory, disk, files budget
	closed              bool
}

// budget is an amount of one resource.
type budget struct{ used, limit int64 }

// NewCache returns an empty Cache.
func NewCache(options CacheOptions) *Cache {
	return &Cache{
		dir:      options.Dir,
		memos:    lru.New[memoKey, memo](int64(memoBudget)),
		spools:   map[packKey]*spool{},
		outgrown: map[packKey]struct{}{},
		memory:   budget{limit: int64(cmp.Or(options.Memory, defaultCacheMemory))},
		disk:     budget{limit: int64(cmp.Or(options.Disk, defaultCacheDisk))},
		files:    budget{limit: maxCacheFiles},
	}
}

// Close drops what is kept. Requests that are running go on to their end.
func (c *Cache) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	for _, s := range c.spools {
		s.withdraw()
	}
}

// deliver sends a pack, and builds it unless another request does or lately did.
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
	p := producer{spool: f.spool, first: f, client: client, release: release}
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
	_, s.popular = c.outgrown[key]
	if !c.closed {
		c.spools[key] = s
	}
	return s.addFollower(), true
}

// reserve takes an amount of a budget for a spool, dropping idle packs to make room. The caller holds the lock.
func (c *Cache) reserve(s *spool, b *budget, amount int64) bool {
	for next := c.kept.Front(); b.used+amount > b.limit; {
		if next == nil {
			return false
		}
		old := next.Value.(*spool)
		next = next.Next()
		if len(old.followers) == 0 && old.held[b] > 0 {
			old.withdraw()
		}
	}
	b.used += amount
	s.held[b] += amount
	return true
}

func (c *Cache) noteOutgrown(key packKey) {
	if len(c.outgrown) == maxOutgrown {
		clear(c.outgrown)
	}
	c.outgrown[key] = struct{}{}
}
