package repo_test

import (
	"errors"
	"testing"
	"time"

	"packd/internal/base/durable"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

// A push commits its deletions, and later HEAD, apart from its objects. A prune that is waiting for
// that very push must not hold those up.
func TestAWaitingPruneLetsAPushFinish(t *testing.T) {
	t.Parallel()
	s, source := newServer(t, object.SHA1), gittest.Init(t)
	old := source.Commit("a", "1")
	check(t, s.land(packOf(source, old), "refs/heads/old", old))
	tips := ids(t, source.Commit("a", "2"))
	q, err := s.receive(packOf(source, tips[0].String(), "^"+old))
	check(t, err)
	_, err = q.Connect(t.Context(), tips, nil)
	check(t, errors.Join(err, q.Migrate(t.Context(), tips)))

	paused := make(chan error, 1)
	go func() {
		resume, err := s.repo.PausePushes(t.Context(), time.Minute)
		if err == nil {
			resume()
		}
		paused <- err
	}()
	for {
		entryLock, err := durable.Flock(s.repo.PackDir(), durable.TryExclusive)
		if errors.Is(err, durable.ErrHeld) {
			break
		}
		entryLock.Release()
		time.Sleep(time.Millisecond)
	}
	deletion := refs.Update{Name: "refs/heads/old", Old: ids(t, old)[0]}
	check(t, s.repo.Commit(t.Context(), repo.Change{Transaction: refs.Transaction{Updates: []refs.Update{deletion}}})[0])
	q.Close()
	check(t, <-paused)
}
