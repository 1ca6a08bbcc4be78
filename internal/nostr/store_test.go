package nostr

import (
	"database/sql"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"packd/internal/records/database"
	"packd/internal/testkit/enginetest"
)

// matches is NIP-01's definition, written the slow and obvious way.
func matches(f Filter, e *Event) bool {
	for letter, values := range f.Tags {
		if !slices.ContainsFunc(e.Tags, func(tag Tag) bool {
			return len(tag) > 1 && tag[0] == string(letter) && slices.Contains(values, tag[1])
		}) {
			return false
		}
	}
	return (f.IDs == nil || slices.Contains(f.IDs, e.ID)) && (f.Authors == nil || slices.Contains(f.Authors, e.PubKey)) &&
		(f.Kinds == nil || slices.Contains(f.Kinds, e.Kind)) &&
		(f.Since == nil || e.CreatedAt >= *f.Since) && (f.Until == nil || e.CreatedAt <= *f.Until)
}

type generator struct {
	*rand.Rand
	events []*Event
}

func (g *generator) value() string {
	return []string{"", "a", "A", "\x00", "'; --", strings.Repeat("long", 1000)}[g.IntN(6)]
}

func (g *generator) event() *Event {
	e := &Event{PubKey: PubKey{byte(g.IntN(4))}, CreatedAt: Time(g.IntN(20)), Kind: Kind(g.IntN(4)), Content: fmt.Sprint(len(g.events))}
	for range g.IntN(6) {
		e.Tags = append(e.Tags, Tag{[]string{"e", "E", "a", "t", "ee"}[g.IntN(5)], g.value(), g.value()}[:1+g.IntN(3)])
	}
	e.ID = e.Hash()
	g.events = append(g.events, e)
	return e
}

// some makes a field that is absent, empty, short, or long enough for each way of writing a query.
func some[T any](g *generator, likely func() T, absent func(int) T) []T {
	if g.IntN(4) > 0 {
		return nil
	}
	values := []T{}
	for i := range []int{0, 0, 0, 2 * maxProbes, 2 * maxParameters}[g.IntN(5)] {
		values = append(values, absent(i))
	}
	for range g.IntN(5) {
		values = append(values, likely())
	}
	return values
}

func (g *generator) filter() Filter {
	f := Filter{
		IDs:     some(g, func() ID { return g.events[g.IntN(len(g.events))].ID }, func(i int) ID { return ID{byte(i)} }),
		Authors: some(g, func() PubKey { return PubKey{byte(g.IntN(4))} }, func(i int) PubKey { return PubKey{byte(i), 1} }),
		Kinds:   some(g, func() Kind { return Kind(g.IntN(4)) }, func(i int) Kind { return Kind(9 + i) }),
		Tags:    map[Letter][]string{},
	}
	for _, letter := range []Letter("eEa") {
		if values := some(g, g.value, func(i int) string { return fmt.Sprint(i) }); values != nil {
			f.Tags[letter] = values
		}
	}
	if g.IntN(3) == 0 {
		f.Since = new(Time(g.IntN(22) - 1))
	}
	if g.IntN(3) == 0 {
		f.Until = new(Time(g.IntN(22) - 1))
	}
	if g.IntN(3) == 0 {
		f.Limit = new(g.IntN(10))
	}
	return f
}

// fill stores events and moves them about, and returns the ones that end up served, in order.
func fill(t *testing.T, store *Store, g *generator) (served []*Event) {
	ctx, aside := t.Context(), Placement{Status: 1, Expires: 7}
	err := store.db.Transact(ctx, func(tx *sql.Tx) (err error) {
		for i := 0; i < 200 && err == nil; i++ {
			e := g.event()
			if err = store.Add(ctx, tx, e, aside); err != nil || i%5 == 0 {
				continue
			}
			if _, err = store.Move(ctx, tx, Entry{e, aside}, Placement{}); err == nil && i%5 == 1 {
				err = store.Remove(ctx, tx, e)
			} else {
				served = append(served, e)
			}
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	slices.SortFunc(served, func(a, b *Event) int {
		return strings.Compare(fmt.Sprint(999-a.CreatedAt, a.ID), fmt.Sprint(999-b.CreatedAt, b.ID))
	})
	return served
}

func TestStoreAndFeedAgreeWithTheDefinition(t *testing.T) {
	t.Parallel()
	db, err := database.OpenSQLite(t.Context(), filepath.Join(t.TempDir(), database.FileName))
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	checkStore(t, db)
}

func TestStoreOnPostgres(t *testing.T) {
	space := enginetest.New(t)
	t.Parallel()
	db, err := database.OpenPostgres(t.Context(), space.Postgres())
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	checkStore(t, db)
}

func checkStore(t *testing.T, db *database.DB) {
	if err := db.Migrate(t.Context(), Schema); err != nil {
		t.Fatal(err)
	}
	store := NewStore(db)
	g := &generator{Rand: rand.New(rand.NewPCG(1, 2))}
	served := fill(t, store, g)
	live, filters, hits := feed{byPrimary: map[term]map[*plan]*subscription{}}, map[*subscription]Filter{}, 0
	for range 300 {
		f := g.filter()
		want := slices.DeleteFunc(slices.Clone(served), func(e *Event) bool { return !matches(f, e) })
		if f.Limit != nil {
			want = want[:min(len(want), *f.Limit)]
		}
		got, err := store.Search(t.Context(), f, Served)
		if err != nil || !slices.EqualFunc(got, want, func(m Match, e *Event) bool { return m == Match{e.Rank(), e.Kind, Served} }) {
			t.Fatalf("%.300v: %d events, want %d; %v", f, len(got), len(want), err)
		}
		hits += min(len(got), 1)
		sub := &subscription{plans: []plan{f.plan()}}
		filters[sub] = f
		live.add(sub)
	}
	if hits < 50 {
		t.Errorf("only %d filters matched anything", hits)
	}
	for _, e := range g.events {
		got := live.matching(e)
		for sub, f := range filters {
			if got[sub] != matches(f, e) {
				t.Fatalf("%.300v on %.300v: live match is %t", f, e, got[sub])
			}
		}
	}
	for sub := range filters {
		live.remove(sub)
	}
	if len(live.byPrimary) != 0 {
		t.Errorf("%d terms outlive their subscriptions", len(live.byPrimary))
	}
	for now, want := range map[Time]int{6: 0, 7: 40} {
		if ids, err := store.Expired(t.Context(), now, 100); err != nil || len(ids) != want {
			t.Errorf("at %d, %d have expired, want %d; %v", now, len(ids), want, err)
		}
	}
}
