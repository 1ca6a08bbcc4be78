package refs_test

import (
	"errors"
	"maps"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/testkit/faultfs"
)

// commitAsGroup holds up a first transaction, which creates main, until the others have queued behind it.
func (f *fixture) commitAsGroup(others []refs.Transaction) map[refs.Name]error {
	var group sync.WaitGroup
	var returned atomic.Int32
	failures := make([]error, len(others))
	start := sync.OnceValue(func() error {
		for i, tx := range others {
			group.Go(func() { failures[i] = f.Commit(tx)[0]; returned.Add(1) })
			for f.Queued()+int(returned.Load()) <= i {
				time.Sleep(50 * time.Microsecond)
			}
		}
		return nil
	})
	f.ForgetGroups()
	first := single(f.move(main, 0, 1))
	first.Sync = start
	outcome := map[refs.Name]error{main: f.Commit(first)[0]}
	_ = start()
	group.Wait()
	for i, tx := range others {
		outcome[tx.Updates[0].Name] = failures[i]
	}
	return outcome
}

func (l layout) oneEach(from, to state) (all []refs.Transaction) {
	for _, update := range l.moves(from, to) {
		tx := single(update)
		tx.Peel = func(id object.ID) (object.ID, error) {
			if id != update.New {
				return id, os.ErrNotExist
			}
			return id, nil
		}
		all = append(all, tx)
	}
	return all
}

type dirSyncCounter struct {
	unsynced
	count *atomic.Int32
}

func (c dirSyncCounter) SyncDir(string) error { c.count.Add(1); return nil }

func TestQueuedTransactionsShareOneWrite(t *testing.T) {
	t.Parallel()
	l, count := filesLayout, new(atomic.Int32)
	f := l.open(t, l.create(t).dir, dirSyncCounter{count: count})
	first, second := numbered("refs/heads/w", 15, 1), numbered("refs/heads/w", 15, 2)
	second["refs/heads/w7"] = 3
	unlucky := single(l.move(topic, 0, 1))
	unlucky.Sync = func() error { return os.ErrClosed }
	f.commitAsGroup(append(l.oneEach(nil, first), unlucky)) // this makes the slot files, which are synced once
	f.commit(l.move(main, 1, 0))

	count.Store(0)
	for name, err := range f.commitAsGroup(append([]refs.Transaction{unlucky}, l.oneEach(first, second)...)) {
		if (name == topic) != (err != nil) {
			t.Errorf("%s: %v", name, err)
		}
	}
	f.holds(second.with(state{main: 1}))
	f.isTidy()
	if ref, _ := f.snapshot().Get("refs/heads/w7"); !ref.PeelKnown {
		t.Error("packed-refs no longer says which refs are tags")
	}
	if syncs, loose := count.Load(), f.snapshot().LooseCount(); syncs != 2 || loose != 1 {
		t.Errorf("%d directory syncs and %d loose refs; want one sync each for main and the group, and only main loose", syncs, loose)
	}
}

func TestCrashAtEveryStepOfAGroupCommit(t *testing.T) {
	t.Parallel()
	l := filesLayout
	f, before, after := l.create(t), state{nested: 1}, state{nested: 2, "refs/tags/v1": 2}
	f.commit(l.moves(nil, before)...)
	want := after.with(state{main: 1})
	scenario := faultfs.Scenario{
		Template: f.dir,
		Run: func(t *testing.T, dir string, fsys *faultfs.FS, acknowledge func()) {
			f, landed := l.open(t, dir, fsys), 0
			outcome := f.commitAsGroup(l.oneEach(before, after))
			now := stateOf(f.snapshot())
			for name, err := range outcome {
				if err == nil {
					landed++
				}
				if (err == nil) != (now[name] == want[name]) && !errors.Is(err, refs.ErrUncertain) {
					t.Errorf("%s is %d after %v", name, now[name], err)
				}
			}
			if landed == len(want) {
				acknowledge()
			}
		},
		Check: func(t *testing.T, dir string, acknowledged bool) {
			f := l.open(t, dir, unsynced{})
			now := stateOf(f.snapshot())
			for name := range maps.Keys(want) {
				if now[name] != want[name] && (acknowledged || now[name] != before[name]) {
					t.Errorf("%s is %d; acknowledged: %t", name, now[name], acknowledged)
				}
			}
			must(t, f.Recover())
			f.isTidy()
		},
	}
	t.Logf("%d states after a crash, %d runs with a failure", scenario.Crashes(t), scenario.Failures(t))
}

func TestAMemberThatCannotBeWrittenFailsAlone(t *testing.T) {
	t.Parallel()
	l := filesLayout
	f := l.create(t)
	const blocked, other = "refs/heads/blocked", "refs/tags/other"
	f.commit(append(l.moves(nil, numbered("refs/tags/packed", 3000, 1)), l.move(blocked, 0, 1))...) // so that two refs get a file each
	must(t, os.MkdirAll(f.dir+"/"+blocked, 0o777))
	must(t, os.WriteFile(f.dir+"/"+blocked+"/below.lock", nil, 0o666))
	outcome := f.commitAsGroup([]refs.Transaction{single(l.move(other, 0, 2)), single(l.move(blocked, 1, 2))})
	if !errors.Is(outcome[blocked], refs.ErrConflict) || outcome[other] != nil {
		t.Errorf("got %v", outcome)
	}
	if now := stateOf(f.snapshot()); now[blocked] != 1 || now[other] != 2 {
		t.Errorf("the refs are %d and %d", now[blocked], now[other])
	}
}
