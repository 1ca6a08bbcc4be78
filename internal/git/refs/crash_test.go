package refs_test

import (
	"errors"
	"maps"
	"testing"

	"packd/internal/git/refs"
	"packd/internal/testkit/faultfs"
	"packd/internal/testkit/gittest"
)

// interruption is a change from the refs "packed", overlaid by "loose", to the refs "after".
type interruption struct {
	name                 string
	packed, loose, after state
	atomic, pack, long   bool
}

var interruptions = []interruption{
	{name: "create", after: state{nested: 1}},
	{name: "delete", packed: state{main: 1, nested: 1}, loose: state{nested: 2}, after: state{main: 1}},
	{name: "atomic", atomic: true, packed: state{main: 1, "refs/tags/v1": 1}, loose: state{"refs/tags/v1": 2, "refs/heads/x": 1},
		after: state{main: 2, nested: 2, "refs/heads/x": 2}},
	{name: "pack", pack: true, packed: state{main: 1}, loose: state{main: 2, nested: 2}, after: state{main: 2, nested: 2}},
	{name: "bulk", long: true, atomic: true, packed: state{"refs/heads/b0": 1}, loose: state{"refs/heads/b0": 2, "refs/heads/b1": 2, main: 1},
		after: numbered("refs/heads/b", 34, 3)},
}

func TestCrashAtEveryStep(t *testing.T) {
	eachLayout(t, []layout{filesLayout, reftableLayout}, func(t *testing.T, l layout) {
		for _, c := range interruptions {
			t.Run(c.name, func(t *testing.T) {
				t.Parallel()
				scenario, failures := c.scenario(t, l), 0
				if !c.long || gittest.Long() {
					failures = scenario.Failures(t)
				}
				t.Logf("%d states after a crash, %d runs with a failure", scenario.Crashes(t), failures)
			})
		}
	})
}

func (c interruption) scenario(t *testing.T, l layout) faultfs.Scenario {
	f, before := l.create(t), state{}
	f.commit(l.moves(nil, before.with(c.packed))...)
	must(t, f.Pack(nil))
	before = before.with(c.packed).with(c.loose)
	f.commit(l.moves(c.packed, before)...)
	return faultfs.Scenario{
		Template: f.dir,
		Run: func(t *testing.T, dir string, fsys *faultfs.FS, acknowledge func()) {
			f := l.open(t, dir, fsys)
			var err error
			if c.pack {
				err = f.Pack(nil)
			} else {
				err = errors.Join(f.Commit(refs.Transaction{Updates: l.moves(before, c.after), Atomic: c.atomic})...)
			}
			now := stateOf(f.snapshot()) // reading works while storage still fails
			c.judge(t, before, now, err == nil)
			if err == nil {
				acknowledge()
			} else if !errors.Is(err, refs.ErrUncertain) && !maps.Equal(now, before) {
				t.Errorf("refused with %q, but the refs are %v", err, now)
			}
		},
		Check: func(t *testing.T, dir string, acknowledged bool) {
			f := l.open(t, dir, unsynced{})
			now := stateOf(f.snapshot())
			c.judge(t, before, now, acknowledged)
			next := state{main: 9}
			for name := range maps.Keys(before.with(c.after)) {
				next[name] = 9
			}
			f.commit(l.moves(now, next)...)
			must(t, f.Recover())
			f.holds(next)
			f.isTidy()
		},
	}
}

func (s state) with(other state) state {
	merged := state{}
	maps.Copy(merged, s)
	maps.Copy(merged, other)
	return merged
}

func (c interruption) judge(t *testing.T, before, now state, acknowledged bool) {
	t.Helper()
	if !maps.Equal(now, c.after) && (acknowledged || !maps.Equal(now, before)) {
		t.Fatalf("the refs are %v on the way from %v to %v; acknowledged: %t", now, before, c.after, acknowledged)
	}
}

// Recovery is itself interrupted here, starting from a kill between an atomic transaction's renames.
func TestRecoveryMayBeInterruptedToo(t *testing.T) {
	t.Parallel()
	l, c, found := filesLayout, interruptions[2], 0
	first := c.scenario(t, l)
	check := first.Check
	first.Check = func(t *testing.T, dir string, _ bool) {
		f := l.open(t, dir, readOnly{})
		if found >= 2 || !maps.Equal(stateOf(f.snapshot()), c.after) || exists(dir+"/"+string(nested)) {
			return
		}
		found++
		second := faultfs.Scenario{
			Template: dir,
			Run: func(t *testing.T, dir string, fsys *faultfs.FS, acknowledge func()) {
				must(t, l.open(t, dir, fsys).Recover())
				acknowledge()
			},
			Check: func(t *testing.T, dir string, _ bool) { check(t, dir, true) },
		}
		second.Crashes(t)
	}
	first.Crashes(t)
	if found < 2 {
		t.Errorf("only %d half-done states were found", found)
	}
}
