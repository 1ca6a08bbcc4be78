package odb

import (
	"bytes"

	"packd/internal/base/lru"
	"packd/internal/git/object"
)

const (
	recentTreesSize = 16 << 20
	maxRecentTree   = 1 << 20
	recentOverhead  = 192
)

// recentTrees holds the trees of small pushes for the whole process. The push reads them again, and the
// next one builds on them, by when they are in another pack. It says what an id's content is, never
// that it is stored: a view consults it only for an object that it has found.
var recentTrees = lru.New[object.ID, []byte](recentTreesSize)

// RememberTree keeps a copy of a pushed tree that has been hashed.
func RememberTree(id object.ID, content []byte) {
	if len(content) <= maxRecentTree {
		recentTrees.Add(id, bytes.Clone(content), int64(len(content))+recentOverhead)
	}
}

// recentTree serves only the views of pushes, so that fetches do not contend for the cache.
func (v *View) recentTree(id object.ID) ([]byte, bool) {
	if !v.pushing {
		return nil, false
	}
	return recentTrees.Get(id)
}
