package fetch

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/protocol"
	"packd/internal/testkit/gittest"
)

// hiddenRepo is a repository whose second commit only hidden refs reach.
type hiddenRepo struct {
	*server
	public, commit, tree, blob, tag string
}

func newHiddenRepo(t *testing.T, bounds limits.Limits) *hiddenRepo {
	t.Parallel()
	git := gittest.Init(t)
	s := &hiddenRepo{public: git.Commit("readme", "hello")}
	git.Git("checkout", "-q", "-b", "secret/work")
	s.commit = git.Commit("key", "/readme\n")
	git.Git("tag", "-a", "-m", "embargo", "secret/note", s.public)
	git.Git("checkout", "-q", "main")
	s.tree, s.blob, s.tag = git.Git("rev-parse", s.commit+":"), git.Git("rev-parse", s.commit+":key"), git.Git("rev-parse", "secret/note")
	git.Git("config", "--add", "transfer.hideRefs", "refs/heads/secret")
	git.Git("config", "--add", "uploadpack.hideRefs", "refs/tags/secret")
	git.Git("config", "uploadpack.allowRefInWant", "true")
	git.Git("config", "uploadpack.allowAnySHA1InWant", "true")
	s.server = newServer(t, git, bounds)
	s.options.Cache = NewCache(CacheOptions{Dir: t.TempDir()})
	t.Cleanup(s.options.Cache.Close)
	return s
}

// A hidden object must give the very answer that a missing one gives.
func TestHiddenObjectsLookMissing(t *testing.T) {
	s := newHiddenRepo(t, limits.Default())
	missing, want := strings.Repeat("ab", 20), "want "+s.public
	probes := map[string]func(id string) answer{
		"want":       func(id string) answer { return s.fetch(want, "want "+id, "done") },
		"v0 want":    func(id string) answer { return s.ask(protocol.V0, packets("want "+id, flush, "done")) },
		"have":       func(id string) answer { return s.fetch(want, "have "+id) },
		"have, done": func(id string) answer { return s.fetch(want, "have "+id, "thin-pack", "done") },
		"v0 have": func(id string) answer {
			return s.ask(protocol.V0, packets(want+" multi_ack", flush, "have "+id, flush))
		},
		"shallow":    func(id string) answer { return s.fetch(want, "shallow "+id, "done") },
		"unshallow":  func(id string) answer { return s.fetch(want, "shallow "+id, "deepen 2147483647", "done") },
		"sparse":     func(id string) answer { return s.fetch(want, "filter sparse:oid="+id, "done") },
		"sparse:key": func(id string) answer { return s.fetch(want, "filter sparse:oid="+id+":key", "done") },
		"size":       func(id string) answer { return s.ask(protocol.V2, command("object-info", "size", "oid "+id)) },
	}
	for name, probe := range probes {
		reference := probe(missing)
		for _, id := range []string{s.commit, s.tree, s.blob, s.tag} {
			got := probe(id)
			masked := strings.ReplaceAll(strings.Join(append(got.lines, got.failure), "|"), id, missing)
			if masked != strings.Join(append(reference.lines, reference.failure), "|") || !bytes.Equal(got.pack, reference.pack) {
				t.Errorf("%s of %s tells it from a missing object: %q", name, id, masked)
			}
		}
	}
	probes["want"](missing).mustFail(t, "not our ref "+missing)
	blob := s.Git("rev-parse", "main:readme")
	mustEqual(t, "size", probes["size"](blob).lines, []string{"size", blob + " 5", flush})
}

func TestHiddenNamesLookMissing(t *testing.T) {
	s := newHiddenRepo(t, limits.Default())
	want := "want " + s.public
	s.fetch("want-ref refs/heads/secret/work", "done").mustFail(t, "unknown ref")
	s.fetch(want, "deepen-not secret/work", "done").mustFail(t, "deepen-not is not a ref")
	s.fetch(want, "filter sparse:oid=secret/work:key", "done").mustFail(t, "unable to access sparse blob")
	mustEqual(t, "refs", s.ask(protocol.V2, command("ls-refs", "ref-prefix refs/")).lines, []string{s.public + " refs/heads/main", flush})

	s.Git("tag", "-a", "-m", "release", "v1", s.public)
	sent := s.fetch(want, "include-tag", "done").objects(t)
	if slices.Contains(sent, s.tag) || !slices.Contains(sent, s.Git("rev-parse", "v1")) {
		t.Errorf("wrong tags among %q", sent)
	}
}

func TestCacheAnswersOnlyWhatIsAllowedNow(t *testing.T) {
	s := newHiddenRepo(t, limits.Default())
	s.Git("config", "--add", "transfer.hideRefs", "!refs/heads/secret")
	s.Git("config", "--unset", "uploadpack.hideRefs")
	for range 2 {
		if !slices.Contains(s.fetch("want "+s.commit, "done").objects(t), s.blob) ||
			!slices.Contains(s.fetch("want "+s.public, "include-tag", "done").objects(t), s.tag) {
			t.Fatal("visible objects were not sent")
		}
	}
	if packs := len(s.options.Cache.spools); packs != 2 {
		t.Fatalf("%d packs for two different requests", packs)
	}

	s.Git("config", "--add", "uploadpack.hideRefs", "refs/heads/secret")
	s.Git("config", "--add", "uploadpack.hideRefs", "refs/tags/secret")
	s.fetch("want "+s.commit, "done").mustFail(t, "not our ref")
	if slices.Contains(s.fetch("want "+s.public, "include-tag", "done").objects(t), s.tag) {
		t.Error("a tag that is now hidden came from the cache")
	}
}

func TestCacheTellsRequestsApart(t *testing.T) {
	s := newHiddenRepo(t, limits.Default())
	s.Commit("dir/file", "one")
	s.Commit("only", "/dir/\n")
	want := "want " + s.Commit("dir/file", "two")
	check := func() {
		t.Helper()
		for _, arguments := range [][]string{
			{}, {"deepen 1"}, {"deepen 2"}, {"have " + s.public}, {"shallow " + s.Git("rev-parse", "main^")},
			{"filter blob:none"}, {"filter blob:limit=4"}, {"filter tree:0"}, {"filter tree:1"}, {"filter object:type=tree"},
			{"filter sparse:oid=main:only"}, {"filter sparse:oid=main:readme"},
		} {
			arguments = append(arguments, want, "done")
			uncached := *s.server
			uncached.options.Cache = nil
			mustEqual(t, arguments[0], s.fetch(arguments...).objects(t), uncached.fetch(arguments...).objects(t))
		}
	}
	check()
	must(t, os.WriteFile(filepath.Join(s.gitDir, "shallow"), []byte(s.Git("rev-parse", "main^")+"\n"), 0o600))
	check()
}

func TestLimitsAreNamed(t *testing.T) {
	bounds := limits.Default()
	bounds.Wants, bounds.Haves, bounds.RequestSize = 2, 3, limits.KiB
	s := newHiddenRepo(t, bounds)
	want, have := "want "+s.public, "have "+s.public
	s.fetch(want, want, have, have, have, "done").objects(t)
	s.fetch(want, want, want).mustFail(t, "limits.wants")
	s.fetch(want, have, have, have, "shallow "+s.public).mustFail(t, "limits.haves")
	s.ask(protocol.V0, packets(want, want, want, flush)).mustFail(t, "limits.wants")
	s.ask(protocol.V0, packets(want, flush, have, have, have, have, flush)).mustFail(t, "limits.haves")
	s.ask(protocol.V2, command("ls-refs", slices.Repeat([]string{"peel"}, 200)...)).mustFail(t, "limits.request_size")
}

func TestBadRequestsAreExplained(t *testing.T) {
	s := newHiddenRepo(t, limits.Default())
	for words, arguments := range map[string][]string{
		"invalid want line":              {"want 123"},
		"invalid deepen line":            {"deepen 0"},
		`unexpected line: 'x\x1b[2J'`:    {"x\x1b[2J"},
		"unexpected line: 'peel'":        {"peel"},
		"cannot be used together":        {"deepen 1", "deepen-since 5"},
		"no commits selected":            {"deepen-not main"},
		"invalid filter-spec":            {"filter blob:limit=-1"},
		"cannot be combined":             {"filter tree:0", "filter tree:1"},
		"at most 32 parts":               {"filter " + strings.Repeat("combine:", 40)},
		"duplicate want-ref":             {"want-ref HEAD", "want-ref HEAD"},
		"does not support packfile-uris": {"packfile-uris https"},
	} {
		s.fetch(append(arguments, "want "+s.public, "done")...).mustFail(t, words)
	}
	s.ask(protocol.V2, packets("command=fetch", "object-format=sha256", flush)).mustFail(t, "mismatched object format")
	s.ask(protocol.V2, packets("command=fetch", "promisor-remote=x", flush)).mustFail(t, "does not support promisor-remote")
	s.ask(protocol.V0, []byte("zzzz")).mustFail(t, "bad line length")
}

func TestRefusedAdmissionLeavesTheAnswerToTheTransport(t *testing.T) {
	s := newHiddenRepo(t, limits.Default())
	scheduler := throttle.NewScheduler(limits.Limits{Memory: limits.GiB, Expensive: 1}, t.TempDir())
	other, _ := scheduler.Begin(t.Context(), netip.Addr{})
	_, err := throttle.Enter(other, throttle.Page)
	must(t, err)
	s.ctx, _ = scheduler.Begin(t.Context(), netip.Addr{})
	s.options.Version = protocol.V2
	var out bytes.Buffer
	err = s.serve(bytes.NewReader(command("fetch", "want "+s.public, "deepen 1", "done")), &out, s.options)
	if !limits.IsBusy(err) || out.Len() > 0 {
		t.Errorf("error %v after %q", err, &out)
	}
	if a := s.ask(protocol.V2, command("ls-refs")); a.failure != "" {
		t.Errorf("listing refs needed a turn: %s", a.failure)
	}
}

func TestDamagedRefIsNotPassedOffAsDeleted(t *testing.T) {
	s := newHiddenRepo(t, limits.Default())
	must(t, os.WriteFile(filepath.Join(s.gitDir, "refs/heads/damaged"), []byte("?\n"), 0o600))
	mustEqual(t, "refs", s.ask(protocol.V2, command("ls-refs", "peel", "ref-prefix refs/")).lines,
		[]string{strings.Repeat("0", 40) + " refs/heads/damaged", s.public + " refs/heads/main", flush})
}

func TestServerFaultNamesTheRequestAndNoPath(t *testing.T) {
	s := newHiddenRepo(t, limits.Default())
	s.options.RequestID = "r42"
	tip := s.Commit("lost", "content that no other test's repository has")
	blob := s.Git("rev-parse", "main:lost")
	must(t, os.Remove(filepath.Join(s.gitDir, "objects", blob[:2], blob[2:])))
	a := s.fetch("want "+tip, "done")
	a.mustFail(t, "request r42")
	if strings.Contains(a.failure, s.Dir) || slices.Contains(a.lines, flush) {
		t.Errorf("told %q after %q", a.failure, a.lines)
	}
}

func TestStepIsNamedOnlyInErrorsThatTheClientDoesNotSee(t *testing.T) {
	s := newHiddenRepo(t, limits.Default())
	tip := s.Commit("lost", "content that only this test loses")
	blob := s.Git("rev-parse", "main:lost")
	must(t, os.Remove(filepath.Join(s.gitDir, "objects", blob[:2], blob[2:])))
	const step = "send the pack: "
	for _, gitDefaults := range []bool{false, true} {
		var out bytes.Buffer
		options := Options{Version: protocol.V2, Stateless: true, GitDefaults: gitDefaults}
		err := s.serve(bytes.NewReader(command("fetch", "want "+tip, "done")), &out, options)
		if !errors.Is(err, object.ErrMissing) || strings.HasPrefix(err.Error(), step) == gitDefaults {
			t.Errorf("with GitDefaults %t the error is %v", gitDefaults, err)
		}
		if strings.Contains(out.String(), step) {
			t.Errorf("with GitDefaults %t the client was told %q", gitDefaults, &out)
		}
	}
}

func TestCachedListsFollowRefsAndSettings(t *testing.T) {
	s := newHiddenRepo(t, limits.Default())
	lists := func(cache *Cache) (all []string) {
		for _, version := range []protocol.Version{protocol.V0, protocol.V1} {
			var out bytes.Buffer
			must(t, s.serve(bytes.NewReader(nil), &out, Options{Version: version, Cache: cache}))
			all = append(all, out.String())
		}
		asker := *s.server
		asker.options.Cache = cache
		for _, arguments := range [][]string{{}, {"peel"}, {"symrefs"}, {"symrefs", "unborn"}, {"ref-prefix refs/tags/"}} {
			all = append(all, asker.ask(protocol.V2, command("ls-refs", arguments...)).lines...)
		}
		return append(all, asker.fetch("want "+s.public, "include-tag", "done").objects(t)...)
	}
	for _, change := range [][]string{
		{"status"},
		{"tag", "-a", "-m", "release", "v1"},
		{"config", "--unset", "uploadpack.hideRefs"},
		{"config", "uploadpack.allowFilter", "false"},
		{"symbolic-ref", "HEAD", "refs/heads/unborn"},
		{"config", "lsrefs.unborn", "ignore"},
	} {
		s.Git(change...)
		for range 2 {
			mustEqual(t, strings.Join(change, " "), lists(s.options.Cache), lists(nil))
		}
	}
}

func TestLongListsKeepWhatMattersAndRevealNothing(t *testing.T) {
	s := newHiddenRepo(t, limits.Default())
	tip := s.Commit("next", "2")
	ask := func(version protocol.Version, probe string) answer {
		haves := []string{"have " + probe, "have " + s.public}
		for i := range 3 * compactFrom {
			haves = append(haves, fmt.Sprintf("have %040x", i+1), "have "+s.public)
		}
		if version == protocol.V2 {
			return s.fetch(slices.Concat([]string{"want " + tip}, haves, []string{"done"})...)
		}
		s.options.Stateless = true
		return s.ask(version, packets(slices.Concat([]string{"want " + tip + " multi_ack_detailed side-band-64k", flush}, haves, []string{"done"})...))
	}
	for _, version := range []protocol.Version{protocol.V2, protocol.V0} {
		missing, hidden := ask(version, strings.Repeat("ab", 20)), ask(version, s.commit)
		mustEqual(t, "answer to a hidden have", hidden.lines, missing.lines)
		if sent := missing.objects(t); len(sent) != 3 || len(missing.lines) > 2*compactFrom {
			t.Errorf("v%d sent %d lines and the objects %q", version, len(missing.lines), sent)
		}
	}
	wants := slices.Repeat([]string{"want " + tip}, 3*compactFrom)
	wants[5] = "want " + s.commit
	s.fetch(append(wants, "done")...).mustFail(t, "not our ref "+s.commit)
}
