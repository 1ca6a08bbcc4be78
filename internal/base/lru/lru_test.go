package lru

import "testing"

func TestLeastRecentlyUsedGoesFirst(t *testing.T) {
	c := New[int, int](40)
	for key := range 4 {
		c.Add(key, key, 10)
	}
	c.Get(0)
	c.Add(4, 4, 10)
	c.Add(5, 5, 11)
	for key, want := range []bool{true, false, true, true, true, false} {
		if _, ok := c.Get(key); ok != want {
			t.Errorf("%d is held: %v", key, ok)
		}
	}
}
