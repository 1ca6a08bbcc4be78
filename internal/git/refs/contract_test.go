package refs_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"packd/internal/git/object"
	"packd/internal/git/refs"
)

const (
	main   refs.Name = "refs/heads/main"
	topic  refs.Name = "refs/heads/topic"
	nested refs.Name = "refs/heads/topic/deep/er"
)

func TestOldValuesAreCompared(t *testing.T) {
	eachLayout(t, layouts, func(t *testing.T, l layout) {
		f := l.create(t)
		f.commit(l.move(main, 0, 1))
		f.expect(single(l.move(main, 0, 2)), refs.ErrExists)
		f.expect(single(l.move(main, 3, 2)), refs.ErrStale)
		f.expect(single(l.move(main, 3, 0)), refs.ErrStale)
		f.expect(single(l.move(topic, 1, 2)), refs.ErrMissing)
		f.expect(atomically(l.move(topic, 0, 2), l.move(main, 3, 2)), refs.ErrAtomic, refs.ErrStale)
		f.holds(state{main: 1})
		f.expect(single(l.move(topic, 0, 2), l.move(main, 3, 2)), nil, refs.ErrStale)
		f.commit(refs.Update{Name: main, New: l.id(4), SkipOldCheck: true}, l.move("refs/heads/never", 0, 0))
		f.holds(state{main: 4, topic: 2})
		f.isTidy()
	})
}

func TestNamesThatAreNoRefsAreRefused(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		f := l.create(t)
		for _, name := range []refs.Name{"config", "refs", "refs/../config", "refs/heads/a.lock", "refs/heads/a b", refs.Name("refs/heads/" + strings.Repeat("x", 5000))} {
			f.expect(single(l.move(name, 0, 1)), refs.ErrBadName)
		}
		f.expect(single(refs.Update{Name: "refs/link", Target: "../../elsewhere"}), refs.ErrBadName)
		f.holds(state{})
	})
}

func TestConflictingNames(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		for _, pair := range [][2]refs.Name{{topic, nested}, {nested, topic}} {
			for _, packed := range []bool{false, true} {
				f, existing, conflicting := l.create(t), pair[0], pair[1]
				f.commit(l.move(existing, 0, 1))
				if packed {
					must(t, f.Pack(nil))
				}
				var conflict *refs.ConflictError
				if err := f.Commit(single(l.move(conflicting, 0, 2)))[0]; !errors.As(err, &conflict) || conflict.Existing != existing {
					t.Errorf("creating %s beside %s: %v", conflicting, existing, err)
				}
				f.expect(single(l.move(conflicting, 0, 2), l.move(existing, 1, 0)), nil, nil)
				f.holds(state{conflicting: 2})
				f.isTidy()
			}
		}
		f := l.create(t)
		f.expect(atomically(l.move(nested, 0, 1), l.move(topic, 0, 1)), refs.ErrConflict, refs.ErrAtomic)
		f.expect(single(l.move(nested, 0, 1), l.move(topic, 0, 1)), refs.ErrConflict, nil)
		f.holds(state{topic: 1})
	})
}

func TestSymrefs(t *testing.T) {
	eachLayout(t, layouts, func(t *testing.T, l layout) {
		const alias = "refs/heads/alias"
		f := l.create(t)
		if head, ok := f.snapshot().Resolve(refs.Head); !ok || head.Target != main || head.ID != l.format.Zero() {
			t.Errorf("unborn HEAD is %+v, %t", head, ok)
		}
		f.commit(refs.Update{Name: alias, Target: topic})
		f.holds(state{})
		f.commit(l.move(alias, 0, 1), refs.Update{Name: refs.Head, Target: alias, SkipOldCheck: true})
		f.expect(single(refs.Update{Name: refs.Head, Target: main}), refs.ErrExists)
		f.expect(atomically(l.move(alias, 1, 2), l.move(topic, 1, 3)), refs.ErrAtomic, refs.ErrDuplicate)
		f.expect(atomically(l.move(alias, 1, 2), l.move(topic, 1, 2)), nil, nil)
		f.holds(state{alias: 2, topic: 2})
		if head, _ := f.snapshot().Get(refs.Head); head.Target != topic || head.ID != l.id(2) {
			t.Errorf("HEAD is %+v", head)
		}
		f.commit(l.move(alias, 2, 0))
		f.commit(refs.Update{Name: topic, Target: alias})
		f.expect(single(l.move(alias, 0, 1)), refs.ErrBroken)
		f.holds(state{})
	})
}

func TestSymrefLeavesATargetThatCannotExist(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		for _, pair := range [][2]refs.Name{{topic, nested}, {nested, topic}} {
			for _, unchecked := range []bool{false, true} {
				f, unborn, existing := l.create(t), pair[0], pair[1]
				f.commit(refs.Update{Name: refs.Head, Target: unborn}, l.move(existing, 0, 1))
				f.commit(refs.Update{Name: refs.Head, Target: existing, SkipOldCheck: unchecked})
				if head, _ := f.snapshot().Get(refs.Head); head.Target != existing {
					t.Errorf("HEAD is %+v", head)
				}
			}
		}
	})
}

func TestHookStates(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		refusal := errors.New("no")
		for stopAt, want := range map[refs.State]string{
			refs.Preparing: "preparing HEAD",
			refs.Prepared:  "preparing HEAD, prepared refs/heads/main locked, aborted HEAD",
			refs.Committed: "preparing HEAD, prepared refs/heads/main locked, committed refs/heads/main",
		} {
			f := l.create(t)
			var calls []string
			tx := single(l.move(refs.Head, 0, 1))
			tx.Hook = func(at refs.State, updates []refs.Update) error {
				call := fmt.Sprint(at, " ", updates[0].Name)
				if f.leftovers() != nil {
					call += " locked"
				}
				calls = append(calls, call)
				if at == stopAt {
					return refusal
				}
				return nil
			}
			if stopAt == refs.Committed {
				f.expect(tx, nil)
			} else {
				f.expect(tx, refusal)
				f.holds(state{})
			}
			if got := strings.Join(calls, ", "); got != want {
				t.Errorf("got %q, want %q", got, want)
			}
		}
	})
}

func TestNoRefMovesUnlessObjectsAreSynced(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		f, tx := l.create(t), atomically(l.move(main, 0, 1), l.move(topic, 0, 1))
		tx.Sync = func() error { return os.ErrClosed }
		f.expect(tx, os.ErrClosed, os.ErrClosed)
		f.holds(state{})
		f.isTidy()
	})
}

func TestSnapshotsChangeExactlyWithTheRefs(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		f := l.create(t)
		other := f.reopen()
		for i := range 100 { // faster than file times tick
			before := f.snapshot()
			other.expect(single(l.move(nested, i+1, 1)), map[bool]error{true: refs.ErrMissing, false: refs.ErrStale}[i == 0])
			if f.snapshot() != before {
				t.Fatal("a refused update made a new snapshot")
			}
			other.commit(l.move(nested, i, i+1))
			if old, now := stateOf(before)[nested], stateOf(f.snapshot())[nested]; old != i || now != i+1 {
				t.Fatalf("after update %d the old snapshot has %d and the new one %d", i+1, old, now)
			}
		}
	})
}

func TestListingAndShortNames(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		f := l.create(t)
		f.commit(l.moves(nil, state{"refs/heads/a/b": 1, "refs/heads/a0": 1, "refs/tags/a0": 1})...)
		must(t, f.Pack(nil))
		f.commit(l.moves(nil, state{"refs/heads/a-b": 1, "refs/heads/a/a": 1, main: 1})...)
		names := func(found []refs.Ref) (list string) {
			for _, ref := range found {
				list += strings.TrimPrefix(string(ref.Name), "refs/") + " "
			}
			return list
		}
		for prefix, want := range map[string]string{
			"r":            "heads/a-b heads/a/a heads/a/b heads/a0 heads/main tags/a0 ",
			"refs/heads/a": "heads/a-b heads/a/a heads/a/b heads/a0 ",
			"HEAD":         "",
		} {
			if got := names(slices.Collect(f.snapshot().All(prefix))); got != want {
				t.Errorf("All(%q) = %q, want %q", prefix, got, want)
			}
		}
		if got := names(f.snapshot().Expand("a0")); got != "tags/a0 heads/a0 " {
			t.Errorf("a0 may mean %q", got)
		}
	})
}

func TestPeeledValuesAreKeptAndNeverStale(t *testing.T) {
	eachLayout(t, layouts, func(t *testing.T, l layout) {
		const name = "refs/tags/v0"
		f, tx := l.create(t), single(l.moves(nil, numbered("refs/tags/v", 40, 7))...)
		tx.Peel = func(object.ID) (object.ID, error) { return l.id(70), nil }
		must(t, errors.Join(f.Commit(tx)...))
		if ref, _ := f.snapshot().Get(name); !ref.PeelKnown || ref.Peeled != l.id(70) {
			t.Errorf("got %+v", ref)
		}
		f.commit(l.move(name, 7, 8))
		must(t, f.Pack(nil))
		if ref, _ := f.snapshot().Get(name); ref.PeelKnown || !ref.Peeled.IsZero() {
			t.Errorf("without a way to peel, got %+v", ref)
		}
	})
}

func TestRandomTransactionsAgreeWithAMap(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		random, want := rand.New(rand.NewPCG(1, 1)), state{}
		f := l.create(t)
		stores := []*fixture{f, f.reopen()}
		for round := 1; round <= 60; round++ {
			next := maps.Clone(want)
			for range []int{1, 3, 90}[random.IntN(3)] {
				name := refs.Name(fmt.Sprintf("refs/heads/d%d/r%d", random.IntN(8), random.IntN(15)))
				next[name] = round
				if random.IntN(3) == 0 {
					delete(next, name)
				}
			}
			store := stores[random.IntN(2)]
			must(t, errors.Join(store.Commit(refs.Transaction{Updates: l.moves(want, next), Atomic: round%2 == 0})...))
			want = next
			if round%11 == 0 {
				must(t, store.Pack(nil))
			}
			f.holds(want)
		}
		f.isTidy()
	})
}

func TestRacingWritersLoseNothingAndReadersSeeNoHalves(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		const writers, each = 4, 25
		f := l.create(t)
		var group sync.WaitGroup
		for w := range writers {
			store := []*fixture{f, f.reopen()}[w%2]
			group.Go(func() {
				for won := 0; won < each && !t.Failed(); {
					snapshot, err := store.Snapshot()
					if err != nil {
						t.Error(err)
						return
					}
					now := stateOf(snapshot)
					if now[main] != now[nested] {
						t.Errorf("half a transaction: %v", now)
					}
					n := now[main]
					if err = errors.Join(store.Commit(atomically(l.move(main, n, n+1), l.move(nested, n, n+1)))...); err == nil {
						won++
					} else if !errors.Is(err, refs.ErrStale) && !errors.Is(err, refs.ErrExists) {
						t.Error(err)
					}
					if w == 0 && won%5 == 0 {
						if err := store.Pack(nil); err != nil {
							t.Error(err)
						}
					}
				}
			})
		}
		group.Wait()
		f.holds(state{main: writers * each, nested: writers * each})
		f.isTidy()
	})
}

func TestConflictingNamesAreNeverBothCreated(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		f, created := l.create(t), 0
		for round := range 40 {
			var group sync.WaitGroup
			won := make([]bool, 2)
			for i, name := range []refs.Name{topic, nested} {
				group.Go(func() {
					err := f.Commit(single(l.move(name, 0, 1)))[0]
					if won[i] = err == nil; !won[i] && !errors.Is(err, refs.ErrConflict) && !errors.Is(err, refs.ErrLocked) {
						t.Error(err)
					}
				})
			}
			group.Wait()
			now := stateOf(f.snapshot())
			if len(now) > 1 || won[0] != (now[topic] == 1) || won[1] != (now[nested] == 1) {
				t.Fatalf("round %d: winners %v, refs %v", round, won, now)
			}
			created += len(now)
			f.commit(l.moves(now, state{})...)
		}
		if created == 0 {
			t.Error("no round had a winner")
		}
	})
}

func (f *fixture) lockPath(name refs.Name) string {
	if f.storage == "reftable" {
		return f.dir + "/reftable/tables.list.lock"
	}
	return f.dir + "/" + string(name) + ".lock"
}

func TestOthersLocksAreLeftAlone(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		f := l.create(t)
		writeFile(t, f.lockPath(main), l.id(9).String()+"\n")
		must(t, f.Recover())
		f.expect(single(l.move(main, 0, 1)), refs.ErrLocked)
		must(t, os.Remove(f.lockPath(main)))

		tx := single(l.move(main, 0, 1))
		tx.Hook = func(at refs.State, _ []refs.Update) (err error) {
			if at == refs.Prepared {
				must(t, f.reopen().Recover())
				_, err = os.Stat(f.lockPath(main))
			}
			return err
		}
		f.expect(tx, nil)
	})
}

func TestLocksInACopiedRepositoryDoNotBlock(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		f, copied := l.create(t), t.TempDir()
		tx := single(l.move(nested, 0, 1))
		tx.Hook = func(at refs.State, _ []refs.Update) error {
			if at == refs.Prepared {
				return os.CopyFS(copied, os.DirFS(f.dir))
			}
			return nil
		}
		f.expect(tx, nil)
		for _, name := range []refs.Name{nested, topic} {
			dir := t.TempDir()
			must(t, os.CopyFS(dir, os.DirFS(copied)))
			g := l.open(t, dir, unsynced{})
			g.commit(l.move(name, 0, 2))
			g.isTidy()
		}
	})
}

func TestReflogIDsLastAsLongAsTheirRef(t *testing.T) {
	eachLayout(t, layouts, func(t *testing.T, l layout) {
		f := l.create(t, "[core]", "logAllRefUpdates = true")
		f.commit(l.move(nested, 0, 1), l.move("refs/heads/gone", 0, 2), l.move("refs/tags/unlogged", 0, 3))
		f.commit(l.move(nested, 1, 4), l.move("refs/heads/gone", 2, 0))
		if got, err := f.ReflogIDs(); err != nil || !slices.Equal(got, []object.ID{l.id(1), l.id(4)}) {
			t.Errorf("got %v, %v", got, err)
		}
	})
}
