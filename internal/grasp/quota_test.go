package grasp_test

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"packd/internal/git/gate"
)

// meeting holds pushes with objects until all that it expects have been received.
type meeting struct {
	gate.AllowAll
	expected sync.WaitGroup
}

func (m *meeting) Inspect(_ context.Context, p *gate.Push) error {
	if p.Objects > 0 {
		m.expected.Done()
		m.expected.Wait()
	}
	return nil
}

func TestPushesAtOnceShareTheOwnerQuota(t *testing.T) {
	w := newWorld(t)
	names, pushes := []string{"a", "b", "c", "d"}, &meeting{}
	pushes.expected.Add(len(names))
	w.gate = pushes
	w.restart("[grasp]", `owner_quota = "160 KiB"`)
	for _, name := range names {
		w.hold(w.announcementOf(alice, name))
		w.hold(w.sign(alice, 30618, tag{"d", name}, tag{"refs/heads/main", large}))
	}
	var landed atomic.Int32
	var pushing sync.WaitGroup
	for _, name := range names {
		pushing.Go(func() {
			output, err := w.git.Try("push", w.repoURL(alice, name), large+":refs/heads/main")
			if err == nil {
				landed.Add(1)
			} else if !strings.Contains(output, "grasp.owner_quota") {
				t.Error(output)
			}
		})
	}
	pushing.Wait()
	if landed.Load() != 2 {
		t.Errorf("%d pushes of 64 KiB landed", landed.Load())
	}
}
