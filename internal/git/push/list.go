package push

import (
	"bytes"
	"iter"
	"sync"
	"weak"

	"packd/internal/base/lru"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
	"packd/internal/git/refs"
)

const (
	listCacheSize = 2 << 20
	// maxCachedList is within the buffers that each request reserves.
	maxCachedList = 256 << 10
	listOverhead  = 256
)

// listKey identifies a list of refs. A snapshot is replaced when any ref changes, so an old entry is never found again.
type listKey struct {
	refs  weak.Pointer[refs.Snapshot]
	scope string
}

// lists holds the results of encodeRest, since the clients whose pushes land together are shown the same refs next.
var lists = lru.New[listKey, []byte](listCacheSize)

var listBuffers = sync.Pool{New: func() any { return new([maxCachedList]byte) }}

// visibleRefs yields the refs that a push is shown, by the client's names for them.
func (s *service) visibleRefs() iter.Seq2[refs.Name, object.ID] {
	return func(yield func(refs.Name, object.ID) bool) {
		for full, id := range s.view.Refs.IDs(string(s.scope.Qualify("refs/"))) {
			if name, ok := s.scope.Strip(full); ok && !s.scope.Hidden(full) && !yield(name, id) {
				return
			}
		}
	}
}

func (s *service) list(w *refWriter) {
	rest := s.cachedRest()
	for name, id := range s.visibleRefs() {
		w.ref(id, name)
		if rest != nil {
			w.Encoded(rest)
			return
		}
	}
}

func (s *service) cachedRest() []byte {
	key := listKey{weak.Make(s.view.Refs), s.scope.Key()}
	rest, known := lists.Get(key)
	if !known {
		rest = s.encodeRest()
		lists.Add(key, rest, int64(cap(rest)+len(key.scope)+listOverhead))
	}
	return rest
}

// encodeRest returns the packets of the refs after the first, which has the capabilities. It is nil if they are too long to cache.
func (s *service) encodeRest() []byte {
	buffer := listBuffers.Get().(*[maxCachedList]byte)
	defer listBuffers.Put(buffer)
	encoded, first := buffer[:0], true
	for name, id := range s.visibleRefs() {
		size := id.Format().HexSize() + len(name) + len(" \n")
		if size > pktline.MaxData || len(encoded)+pktline.HeaderSize+size > maxCachedList {
			return nil
		}
		if !first {
			encoded = append(appendRef(pktline.AppendHeader(encoded, size), id, name), '\n')
		}
		first = false
	}
	return bytes.Clone(encoded)
}

func appendRef(dst []byte, id object.ID, name refs.Name) []byte {
	return append(append(id.AppendHex(dst), ' '), name...)
}
