package throttle

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"
)

// search runs one that needs so much time, and returns how long it took with its waits.
func (w world) search(address string, needs time.Duration) (time.Duration, error) {
	began := time.Now()
	ctx, job := w.begin(address)
	defer job.End()
	err := Search(ctx, 2*time.Second, func(ctx context.Context) error {
		select {
		case <-time.After(needs):
			return nil
		case <-ctx.Done():
			return errors.New("interrupted")
		}
	})
	return time.Since(began).Round(time.Second), err
}

func TestSearchesAreSharedByClient(t *testing.T) {
	// Beside a user, there is one processor for long searches, so one waits for two of the other client.
	for besideUser, want := range map[bool]string{false: "0s 1s", true: "0s 5s"} {
		inWorld(t, 8, 10, func(w world) {
			if besideUser {
				w.begin("alice")
			}
			var running sync.WaitGroup
			for range 12 {
				running.Go(func() {
					if _, err := w.search("10.0.0.1", time.Hour); !errors.Is(err, context.DeadlineExceeded) {
						w.t.Errorf("an endless search got %v", err)
					}
				})
			}
			time.Sleep(time.Second)
			short, shortErr := w.search("10.0.0.2", time.Millisecond)
			long, longErr := w.search("10.0.0.2", time.Second)
			if got := fmt.Sprint(short, long); got != want || shortErr != nil || longErr != nil {
				w.t.Errorf("beside a user: %t, and another's searches took %s, want %s (%v, %v)", besideUser, got, want, shortErr, longErr)
			}
			running.Wait()
		})
	}
}
