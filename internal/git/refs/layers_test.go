package refs

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"packd/internal/git/object"
)

func TestLayersListWhatLookupsFind(t *testing.T) {
	t.Parallel()
	for seed := range uint64(200) {
		random := rand.New(rand.NewPCG(seed, 0))
		name := func() Name { return Name(fmt.Sprint("refs/", random.IntN(3), "/", random.IntN(20))) }
		var l layers
		winners := map[Name]entry{}
		for range 1 + random.IntN(4) {
			var entries []entry
			for range random.IntN(1 + random.IntN(60)) {
				id := object.SHA1.FromRaw(fmt.Appendf(nil, "%020d", random.Uint64()))
				entries = append(entries, entry{name: name(), kind: kind(random.IntN(int(broken) + 1)), id: id, peeled: id, target: name()})
			}
			l = append(l, newTable(object.SHA1, entries))
			for _, e := range entries {
				winners[e.name] = l.lookup(e.name)
			}
		}
		all := slices.SortedFunc(maps.Values(winners), byName)
		for _, prefix := range []string{"", "refs/1/", "refs/2/1", "refs/9", "HEAD"} {
			want := slices.DeleteFunc(slices.Clone(all), func(e entry) bool { return !e.name.Under(prefix) })
			if got := slices.Collect(l.scan(prefix)); !slices.Equal(got, want) {
				t.Fatalf("seed %d, %q: got %v, want %v", seed, prefix, got, want)
			}
			s, ids := &Snapshot{layers: l}, map[Name]object.ID{}
			for ref := range s.All(prefix) {
				ids[ref.Name] = ref.ID
			}
			if got := maps.Collect(s.IDs(prefix)); !maps.Equal(got, ids) {
				t.Fatalf("seed %d, %q: got %v, want %v", seed, prefix, got, ids)
			}
		}
		want := slices.DeleteFunc(all, func(e entry) bool { return e.kind == absent })
		if got := slices.Collect(layers{l.flatten()}.scan("")); !slices.Equal(got, want) {
			t.Fatalf("seed %d: flattened to %v, want %v", seed, got, want)
		}
	}
}
