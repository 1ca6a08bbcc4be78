package fetch

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"packd/internal/base/limits"
	"packd/internal/git/protocol"
	"packd/internal/testkit/gittest"
)

const firstDate = 1_600_000_000

// history is a random repository with merges, several roots, tags and a file of sparse patterns.
type history struct {
	*server
	random   *rand.Rand
	commits  []string // the one at i is the tip of refs/heads/b<i>
	compared int      // answers that were no failure
}

func newHistory(t *testing.T, seed uint64, secondsApart int) *history {
	const length = 40
	random := rand.New(rand.NewPCG(seed, 0))
	var script strings.Builder
	put := func(path, text string) { fmt.Fprintf(&script, "M 644 inline %s\ndata %d\n%s\n", path, len(text), text) }
	for i := range length {
		fmt.Fprintf(&script, "commit refs/heads/b%02d\nmark :%d\ncommitter a <a@example.com> %d +0000\ndata 0\n", i, i+1, firstDate+i*secondsApart)
		if i > 0 && random.IntN(15) > 0 {
			fmt.Fprintf(&script, "from :%d\n", i-random.IntN(min(i, 3)))
			if i > 4 && random.IntN(3) == 0 {
				fmt.Fprintf(&script, "merge :%d\n", 1+random.IntN(i-4))
			}
		}
		path := []string{"top", "a/one.c", "a/two.h", "a/b/one.c", "b/a/three"}[random.IntN(5)]
		put(path, fmt.Sprint(i, strings.Repeat("x", random.IntN(200))))
		put("patterns", "# C only\n/a/\n!*.h\n!b/\n/a/b/one.[ch] \r\nt?p\n")
		if random.IntN(6) == 0 {
			fmt.Fprintf(&script, "tag t%d\nfrom :%d\ntagger a <a@example.com> %d +0000\ndata 0\n", i, i+1, firstDate)
		}
	}
	git := gittest.Init(t, "--bare")
	git.Pipe([]byte(script.String()), "fast-import", "--quiet")
	commits := strings.Fields(git.Git("for-each-ref", "--format=%(objectname)", "refs/heads"))
	return &history{server: newServer(t, git, limits.Default()), random: random, commits: commits}
}

func (h *history) some(keyword string, least, most int) (lines []string) {
	for _, at := range h.random.Perm(len(h.commits))[:least+h.random.IntN(most-least+1)] {
		lines = append(lines, keyword+" "+h.commits[at])
	}
	return lines
}

func (h *history) oneOf(choices ...string) string { return choices[h.random.IntN(len(choices))] }

func (h *history) cut() []string {
	since := fmt.Sprint("deepen-since ", firstDate+h.random.IntN(30))
	not := fmt.Sprintf("deepen-not b%02d", h.random.IntN(30))
	depth := fmt.Sprint("deepen ", 1+h.random.IntN(8))
	return [][]string{{depth}, {depth}, {since}, {not}, {since, not}, {"deepen 2147483647"}}[h.random.IntN(6)]
}

// compare puts a request to both servers. Lines are compared in order unless the order is free.
func (h *history) compare(version protocol.Version, request []byte, anyOrder, objectsToo bool) {
	h.t.Helper()
	got, want := h.ask(version, request), h.askGit(version, request)
	if got.failure != "" || want.failure != "" {
		if got.failure == "" || !strings.Contains(want.failure, got.failure) {
			h.t.Errorf("%s\nfails with %q, but in Git with %q", request, got.failure, want.failure)
		}
		return
	}
	h.compared++
	if anyOrder {
		slices.Sort(got.lines)
		slices.Sort(want.lines)
		want.lines, got.lines = slices.Compact(want.lines), slices.Compact(got.lines)
	}
	mustEqual(h.t, string(request), got.lines, want.lines)
	if objectsToo {
		mustEqual(h.t, string(request), got.objects(h.t), want.objects(h.t))
	}
}

func forHistories(t *testing.T, rounds, secondsApart int, check func(*history)) {
	t.Parallel()
	seeds := uint64(2)
	if gittest.Long() {
		seeds = 50
	}
	compared := 0
	for seed := range seeds {
		h := newHistory(t, seed, secondsApart)
		for range rounds {
			check(h)
		}
		compared += h.compared
	}
	if compared < int(seeds)*rounds/2 {
		t.Errorf("only %d answers were compared; the other requests failed in Git too", compared)
	}
}

func TestShallowClonesMatchGit(t *testing.T) {
	forHistories(t, 15, 1, func(h *history) {
		arguments := slices.Concat(h.some("want", 1, 3), h.cut(), []string{h.oneOf("include-tag", "ofs-delta"), "done"})
		h.compare(protocol.V2, command("fetch", arguments...), true, true)
	})
}

func TestShallowListsMatchGit(t *testing.T) {
	forHistories(t, 30, 1, func(h *history) {
		request := slices.Concat(h.some("want", 1, 3), h.some("shallow", 0, 4), h.cut(), []string{flush})
		h.compare(protocol.V0, packets(append(request, flush)...), true, false)
	})
}

func TestFiltersMatchGit(t *testing.T) {
	forHistories(t, 15, 1, func(h *history) {
		part := func() string {
			return h.oneOf("blob:none", "blob:limit=100", "blob:limit=1k", "tree:0", "tree:1", "tree:2", "tree:3",
				"object:type=commit", "object:type=tree", "object:type=blob", "sparse:oid=b39:patterns")
		}
		filter := h.oneOf(part(), part(), "combine:"+part()+"+"+strings.ReplaceAll(part(), ":", "%3a"))
		h.compare(protocol.V2, command("fetch", append(h.some("want", 1, 2), "filter "+filter, "done")...), false, true)
	})
}

// All commits have one date here, because Git gives up looking for a common one at the date of the oldest have.
func TestAcknowledgmentsMatchGit(t *testing.T) {
	forHistories(t, 30, 0, func(h *history) {
		stranger := "have " + strings.Repeat("12", 20)
		haves := append(h.some("have", 0, 1), h.oneOf(stranger, flush, "done"))
		if haves[len(haves)-1] == stranger {
			haves = append(haves, h.oneOf(flush, "done"))
		}
		wants := h.some("want", 1, 2)
		if h.random.IntN(4) == 0 {
			haves = slices.DeleteFunc(haves, func(line string) bool { return line == flush })
			h.compare(protocol.V2, command("fetch", slices.Concat(wants, haves)...), false, false)
			return
		}
		wants[0] += h.oneOf("", " multi_ack", " multi_ack_detailed side-band", " multi_ack_detailed no-done side-band-64k")
		h.compare(protocol.V0, packets(slices.Concat(wants, []string{flush}, haves)...), false, false)
	})
}

func TestListedRefsMatchGit(t *testing.T) {
	forHistories(t, 10, 1, func(h *history) {
		h.Git("symbolic-ref", "HEAD", h.oneOf("refs/heads/b07", "refs/heads/unborn"))
		var arguments []string
		for range h.random.IntN(6) {
			arguments = append(arguments, h.oneOf("peel", "symrefs", "symrefs", "unborn", "ref-prefix H", "ref-prefix refs/tags/",
				"ref-prefix refs/heads/b1", "ref-prefix refs/heads/b12", "ref-prefix re", "ref-prefix b1"))
		}
		h.compare(protocol.V2, command("ls-refs", arguments...), false, false)
	})
}
