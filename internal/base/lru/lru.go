// Package lru is a cache bounded by the total cost of its values.
package lru

import (
	"sync"
	"sync/atomic"
)

// shrinkage is the percentage that every cache of the process leaves of its budget.
var shrinkage atomic.Int64

// SetScale makes every cache keep to a fraction of its budget, from its next Add on.
func SetScale(fraction float64) { shrinkage.Store(100 - int64(100*min(fraction, 1))) }

type node[K comparable, V any] struct {
	key          K
	value        V
	cost         int64
	newer, older *node[K, V]
}

// Cache drops its least recently used values to stay within a budget. It is safe for concurrent use.
type Cache[K comparable, V any] struct {
	mu     sync.Mutex
	budget int64
	used   int64
	nodes  map[K]*node[K, V]
	ring   node[K, V] // ring.older is the newest value, ring.newer the oldest
}

// New returns an empty cache.
func New[K comparable, V any](budget int64) *Cache[K, V] {
	c := &Cache[K, V]{budget: budget, nodes: map[K]*node[K, V]{}}
	c.ring.newer, c.ring.older = &c.ring, &c.ring
	return c
}

// Get returns the value under key and marks it as used.
func (c *Cache[K, V]) Get(key K) (value V, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	n, ok := c.nodes[key]
	if !ok {
		return value, false
	}
	n.unlink()
	c.pushNewest(n)
	return n.value, true
}

// Add stores a value unless the key has one, or the value alone would take over a quarter of the budget.
func (c *Cache[K, V]) Add(key K, value V, cost int64) {
	budget := c.budget - c.budget*shrinkage.Load()/100
	if cost > budget/4 {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, ok := c.nodes[key]; ok {
		return
	}
	n := &node[K, V]{key: key, value: value, cost: cost}
	c.nodes[key] = n
	c.pushNewest(n)
	c.used += cost
	for c.used > budget {
		oldest := c.ring.newer
		oldest.unlink()
		delete(c.nodes, oldest.key)
		c.used -= oldest.cost
	}
}

func (n *node[K, V]) unlink() { n.newer.older, n.older.newer = n.older, n.newer }

func (c *Cache[K, V]) pushNewest(n *node[K, V]) {
	n.newer, n.older = &c.ring, c.ring.older
	n.older.newer, c.ring.older = n, n
}
