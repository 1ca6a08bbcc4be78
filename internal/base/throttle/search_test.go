package throttle

import (
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestSearchesAreSharedByClient(t *testing.T) {
	for besideUser, want := range map[bool]string{false: "1 2 1 1 1", true: "1 1 2 1 1"} {
		inWorld(t, 8, 10, func(w world) {
			if besideUser {
				w.begin("alice")
			}
			began := make(chan string, 5)
			var running sync.WaitGroup
			for _, host := range strings.Fields("1 1 1 1 2") {
				ctx, _ := w.begin("10.0.0." + host)
				Unpace(ctx)
				running.Go(func() {
					_ = Search(ctx, func() error {
						began <- host
						time.Sleep(time.Second)
						return nil
					})
				})
				synctest.Wait()
			}
			running.Wait()
			if got := strings.Join([]string{<-began, <-began, <-began, <-began, <-began}, " "); got != want {
				w.t.Errorf("beside a user: %t, and the searches began as %s, want %s", besideUser, got, want)
			}
		})
	}
}
