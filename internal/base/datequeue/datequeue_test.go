package datequeue

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestNewestFirstThenInOrderOfArrival(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var (
		queue  Queue[int]
		values []int
		dates  []int64
	)
	for value := range 2000 {
		if len(values) == 0 || random.IntN(3) > 0 {
			date := random.Int64N(10)
			queue.Push(value, date)
			values = append(values, value)
			dates = append(dates, date)
			continue
		}
		at := slices.Index(dates, slices.Max(dates))
		if got := queue.Pop(); got != values[at] || queue.Len() != len(values)-1 {
			t.Fatalf("got %d and %d are left, want %d and %d", got, queue.Len(), values[at], len(values)-1)
		}
		values = slices.Delete(values, at, at+1)
		dates = slices.Delete(dates, at, at+1)
	}
}
