package policy

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"strconv"
	"sync"

	"packd/internal/git/refs"
)

const (
	defaultPage = 1000
	maxPage     = 10_000
)

type listKey struct {
	name string
	ref  refs.Name // empty: the whole push
	not  string    // the bases, printed
}

type pager interface{ close() }

// list computes its items only as far as they have been asked for.
type list[T any] struct {
	mu    sync.Mutex
	items []T
	err   error
	next  func() (T, error, bool)
	stop  func()
}

func (l *list[T]) close() { l.stop() }

// page returns up to limit items from start on, and whether more follow.
func (l *list[T]) page(start, limit int) (items []T, more bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.err == nil && len(l.items) <= start+limit {
		item, err, ok := l.next()
		l.err = err
		if !ok || err != nil {
			break
		}
		l.items = append(l.items, item)
	}
	more = len(l.items) > start+limit
	if !more && l.err != nil {
		return nil, false, l.err
	}
	return l.items[min(start, len(l.items)):min(start+limit, len(l.items))], more, nil
}

// listOf serves a sequence in pages, as {name: [...], "next": cursor}.
func listOf[T any](name string, items func(*session, selection) iter.Seq2[T, error]) endpoint {
	return func(s *session, w http.ResponseWriter, r *http.Request) error {
		query := r.URL.Query()
		start, badStart := strconv.ParseUint(cmp.Or(query.Get("cursor"), "0"), 10, 30)
		limit, badLimit := strconv.ParseUint(cmp.Or(query.Get("limit"), strconv.Itoa(defaultPage)), 10, 30)
		if badStart != nil || badLimit != nil || limit == 0 {
			return badRequest{errors.New(`cursor must be the "next" of an earlier page, and limit a number above zero`)}
		}
		chosen, err := s.parseSelection(query)
		if err != nil {
			return err
		}
		key := listKey{name, chosen.ref, fmt.Sprint(chosen.not)}
		page, more, err := openList(s, key, items(s, chosen)).page(int(start), int(min(limit, maxPage)))
		if err != nil {
			return err
		}
		body := map[string]any{name: page, "next": nil}
		if more {
			body["next"] = strconv.Itoa(int(start) + len(page))
		}
		writeJSON(w, http.StatusOK, body)
		return nil
	}
}

func openList[T any](s *session, key listKey, items iter.Seq2[T, error]) *list[T] {
	s.mu.Lock()
	defer s.mu.Unlock()
	l, ok := s.lists[key].(*list[T])
	if !ok {
		l = &list[T]{items: []T{}}
		l.next, l.stop = iter.Pull2(items)
		s.lists[key] = l
	}
	return l
}
