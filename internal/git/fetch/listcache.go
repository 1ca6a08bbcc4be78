package fetch

import (
	"context"
	"weak"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

const (
	listCacheSize = 32 * limits.MiB
	// maxCachedList bounds one list. A longer one is streamed each time.
	maxCachedList = 4 * limits.MiB
	// maxCachedQuery bounds the prefixes of a cached list.
	maxCachedQuery = 1024
	listOverhead   = 256
)

// listKey identifies a list that depends only on the refs. A snapshot of refs is replaced when any ref
// changes, so an old entry is never found again.
type listKey struct {
	refs  weak.Pointer[refs.Snapshot]
	scope string
	query string
}

// cachedList is an answer that lists refs, or a list of tags.
type cachedList struct {
	answer []byte
	tags   []repo.PeeledTag
}

func (v *view) listKey(query string) listKey {
	return listKey{refs: weak.Make(v.Refs), scope: v.scope.Key(), query: query}
}

// sendList sends the lines that list adds to the reply, or the cached answer to the same query.
// An empty query is never cached.
func (s *session) sendList(ctx context.Context, v *view, query string, list func() error) error {
	cacheable := v.lists != nil && query != ""
	var key listKey
	if cacheable {
		key = v.listKey(query)
		if known, found := v.lists.Get(key); found {
			// The cache may drop the list while the client is still reading it.
			if _, err := throttle.Reserve(ctx, limits.Bytes(len(known.answer))); err != nil {
				return err
			}
			_, err := s.out.Write(known.answer)
			return err
		}
		s.out.copied = []byte{}
		s.out.copyMemory = throttle.NewReservation(ctx)
		defer s.out.copyMemory.Release()
	}
	if err := list(); err != nil {
		return err
	}
	s.out.Flush()
	err := s.out.Send()
	if answer := s.out.copied; answer != nil && err == nil && !v.sawMissing {
		v.lists.Add(key, cachedList{answer: answer}, int64(cap(answer)+len(query)+listOverhead))
	}
	s.out.copied = nil
	return err
}

// tagsToInclude is annotatedTags with a cache. The caller must not change the list.
func (v *view) tagsToInclude() ([]repo.PeeledTag, error) {
	if v.lists == nil {
		return v.annotatedTags()
	}
	key := v.listKey(string(IncludeTag))
	if known, found := v.lists.Get(key); found {
		return known.tags, nil
	}
	tags, err := v.annotatedTags()
	if err == nil && !v.sawMissing {
		v.lists.Add(key, cachedList{tags: tags}, int64(cap(tags)*2*(object.SHA256.Size()+1)+listOverhead))
	}
	return tags, err
}
