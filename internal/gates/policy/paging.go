package policy

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"net/http"
	"strconv"
	"sync"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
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

// item is an element of a list.
type item interface {
	// textSize is that of the parts whose length varies.
	textSize() int
}

// Apart from texts, this is what a list takes, and each of its items with room to grow.
const listMemory, itemMemory = 32 * limits.KiB, 512

type pager interface{ close() }

// list computes its items only as far as they have been asked for. A small push can have millions,
// so it keeps only the latest, and starts over for an earlier page.
type list[T item] struct {
	memory *throttle.Reservation // lasts as long as the session
	all    iter.Seq2[T, error]

	mu             sync.Mutex
	first          int // the place of items[0]
	items          []T
	held, reserved limits.Bytes // for items
	err            error
	next           func() (T, error, bool)
	stop           func()
}

func (l *list[T]) close() { l.stop() }

func (l *list[T]) begin() {
	l.first, l.held = 0, 0
	l.items = nil
	l.err = nil
	l.next, l.stop = iter.Pull2(l.all)
}

func memoryOf(i item) limits.Bytes { return itemMemory + limits.Bytes(i.textSize()) }

// add appends an item, and drops the oldest if no page can hold both.
func (l *list[T]) add(ctx context.Context, item T) error {
	if len(l.items) > maxPage {
		l.held -= memoryOf(l.items[0])
		l.items = l.items[1:]
		l.first++
	}
	l.held += memoryOf(item)
	if l.held > l.reserved {
		if err := l.memory.Add(ctx, l.held-l.reserved); err != nil {
			return err
		}
		l.reserved = l.held
	}
	l.items = append(l.items, item)
	return nil
}

// page returns up to limit items from start on, and whether more follow.
func (l *list[T]) page(ctx context.Context, start, limit int) (items []T, more bool, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if start < l.first {
		l.stop()
		l.begin()
	}
	for l.err == nil && l.first+len(l.items) <= start+limit {
		item, err, ok := l.next()
		if ok && err == nil {
			err = l.add(ctx, item)
		}
		l.err = err
		if !ok || err != nil {
			break
		}
	}
	start -= l.first
	more = len(l.items) > start+limit
	if !more && l.err != nil {
		return nil, false, l.err
	}
	return l.items[min(start, len(l.items)):min(start+limit, len(l.items))], more, nil
}

// listOf serves a sequence in pages, as {name: [...], "next": cursor}.
func listOf[T item](name string, items func(*session, selection) iter.Seq2[T, error]) endpoint {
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
		l, err := openList(s, key, items(s, chosen))
		if err != nil {
			return err
		}
		page, more, err := l.page(s.ctx, int(start), int(min(limit, maxPage)))
		if err != nil {
			return err
		}
		next := "null"
		if more {
			next = strconv.Quote(strconv.Itoa(int(start) + len(page)))
		}
		return writePage(s.ctx, w, name, page, next)
	}
}

// writePage encodes one item at a time, since a whole page may be hundreds of megabytes.
func writePage[T item](ctx context.Context, w http.ResponseWriter, name string, page []T, next string) error {
	const escapedCopies = 18 // a byte may become six, in a buffer that grows and is then copied
	largest := 0
	for _, item := range page {
		largest = max(largest, item.textSize())
	}
	ctx, release := throttle.WithScope(ctx)
	defer release()
	if _, err := throttle.Reserve(ctx, escapedCopies*limits.Bytes(largest)); err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	out := bufio.NewWriter(w)
	fmt.Fprintf(out, `{%q:[`, name)
	separator := ""
	for _, item := range page {
		encoded, err := json.Marshal(item)
		if err == nil {
			_, err = fmt.Fprintf(out, "%s%s", separator, encoded)
		}
		if err != nil {
			panic(http.ErrAbortHandler) // part of the page may have been sent
		}
		separator = ","
	}
	fmt.Fprintf(out, "],\"next\":%s}\n", next)
	_ = out.Flush() // it fails only if the service has gone
	return nil
}

func openList[T item](s *session, key listKey, items iter.Seq2[T, error]) (*list[T], error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l, ok := s.lists[key].(*list[T]); ok {
		return l, nil
	}
	memory, err := throttle.Reserve(s.ctx, listMemory+2*limits.Bytes(len(key.ref)+len(key.not)))
	if err != nil {
		return nil, err
	}
	l := &list[T]{memory: memory, all: items}
	l.begin()
	s.lists[key] = l
	return l, nil
}
