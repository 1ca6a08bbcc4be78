package fetch

import (
	"weak"

	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/git/refs"
)

const (
	memoBudget = 32 * limits.MiB
	// maxMemo bounds one list. A longer one is streamed each time.
	maxMemo      = 4 * limits.MiB
	memoOverhead = 256
)

// memoKey names something that was worked out from refs alone. A snapshot of refs is replaced when any ref
// changes, so an old entry is never found again.
type memoKey struct {
	refs     weak.Pointer[refs.Snapshot]
	scope    string
	question string
}

// memo is an answer that lists refs, or a list of tags.
type memo struct {
	answer []byte
	tags   []object.ID
}

func (v *view) memoKey(question string) memoKey {
	return memoKey{refs: weak.Make(v.Refs), scope: v.scope.Key(), question: question}
}

// sendList sends the answer that list adds to the reply, or the one that it gave to the same question before.
func (s *session) sendList(v *view, question string, list func() error) error {
	remembering := v.memos != nil && len(question) <= int(limits.KiB)
	var key memoKey
	if remembering {
		key = v.memoKey(question)
		if known, found := v.memos.Get(key); found {
			_, err := s.out.Write(known.answer)
			return err
		}
		s.out.copied = []byte{}
	}
	if err := list(); err != nil {
		return err
	}
	s.out.Flush()
	err := s.out.Send()
	if answer := s.out.copied; answer != nil && err == nil && !v.sawMissing {
		v.memos.Add(key, memo{answer: answer}, int64(cap(answer)+len(question)+memoOverhead))
	}
	s.out.copied = nil
	return err
}

// tagsToInclude is annotatedTags, remembered. The caller must not change the list.
func (v *view) tagsToInclude() ([]object.ID, error) {
	if v.memos == nil {
		return v.annotatedTags()
	}
	key := v.memoKey(string(IncludeTag))
	if known, found := v.memos.Get(key); found {
		return known.tags, nil
	}
	tags, err := v.annotatedTags()
	if err == nil && !v.sawMissing {
		v.memos.Add(key, memo{tags: tags}, int64(cap(tags)*(object.SHA256.Size()+1)+memoOverhead))
	}
	return tags, err
}
