// Package datequeue is the priority queue of a walk through history, newest commit first.
package datequeue

import "container/heap"

// Queue returns its newest value first. Values of the same date leave in the order they came,
// as in Git. The zero value is empty.
type Queue[T any] struct {
	items  itemHeap[T]
	pushed uint64
}

// Len is the number of values in the queue.
func (q *Queue[T]) Len() int { return len(q.items) }

// Push adds a value with its date, in seconds since 1970.
func (q *Queue[T]) Push(value T, date int64) {
	heap.Push(&q.items, item[T]{value: value, date: date, serial: q.pushed})
	q.pushed++
}

// Pop removes and returns the newest value. The queue must not be empty.
func (q *Queue[T]) Pop() T { return heap.Pop(&q.items).(item[T]).value }

type item[T any] struct {
	value  T
	date   int64
	serial uint64
}

type itemHeap[T any] []item[T]

func (h itemHeap[T]) Len() int      { return len(h) }
func (h itemHeap[T]) Swap(i, j int) { h[i], h[j] = h[j], h[i] }

func (h itemHeap[T]) Less(i, j int) bool {
	if h[i].date != h[j].date {
		return h[i].date > h[j].date
	}
	return h[i].serial < h[j].serial
}

func (h *itemHeap[T]) Push(added any) { *h = append(*h, added.(item[T])) }

func (h *itemHeap[T]) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}
