package policy

import (
	"testing"

	"packd/internal/base/throttle"
)

type number int

func (number) textSize() int { return 0 }

func TestALongListKeepsFewItemsAndServesAnyPage(t *testing.T) {
	const length = 10*maxPage + 3
	l := &list[number]{memory: throttle.NewReservation(t.Context()), all: func(yield func(number, error) bool) {
		for i := 0; i < length && yield(number(i), nil); i++ {
		}
	}}
	l.begin()
	t.Cleanup(l.close)
	for _, start := range []int{0, maxPage, 7 * maxPage, 7*maxPage - 1, 5, 10 * maxPage, length + 1, 0} {
		page, more, err := l.page(t.Context(), start, maxPage)
		want := max(min(maxPage, length-start), 0)
		if err != nil || len(page) != want || want > 0 && int(page[0]) != start || more != (start+maxPage < length) {
			t.Fatalf("from %d: %d items, more: %v, error: %v", start, len(page), more, err)
		}
		if len(l.items) > maxPage+1 {
			t.Fatalf("from %d: %d items are kept", start, len(l.items))
		}
	}
}
