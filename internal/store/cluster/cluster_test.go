package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"packd/internal/base/ident"
	"packd/internal/config"
	"packd/internal/git/gate"
	"packd/internal/git/maintain"
	"packd/internal/git/object"
	"packd/internal/git/push"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/records/catalog"
	"packd/internal/records/database"
	"packd/internal/store/cluster/ledger"
	"packd/internal/testkit/enginetest"
	"packd/internal/testkit/gittest"
	"packd/internal/testkit/recordstest"
)

const app ident.Repo = "app"

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// testNode is a node and the checkout that its test pushes from.
type testNode struct {
	*Node
	t     *testing.T
	space enginetest.Space
	db    *database.DB
	dir   string
	work  *gittest.Repo
	close func() error
}

// twoNodes returns a cluster with one repository, whose main branch has one commit.
func twoNodes(t *testing.T) (a, b *testNode) {
	space := enginetest.New(t)
	t.Parallel()
	work := gittest.Init(t)
	work.Commit("a", "first")
	a, b = startNode(t, space, t.TempDir(), work), startNode(t, space, t.TempDir(), work)
	check(t, a.addWork(app))
	return a, b
}

func startNode(t *testing.T, space enginetest.Space, dir string, work *gittest.Repo) *testNode {
	cfg, err := config.Parse("packd.toml", []byte(space.TOML()))
	check(t, err)
	db, err := database.OpenPostgres(t.Context(), space.Postgres())
	check(t, err)
	recordstest.Migrate(t, db, ledger.Schema)
	node, err := Open(t.Context(), Options{Dir: dir, Config: *cfg.Cluster, Catalog: catalog.New(db), Log: slog.New(slog.NewTextHandler(t.Output(), nil))})
	check(t, err)
	check(t, node.cache.claim())
	n := &testNode{node, t, space, db, dir, work, sync.OnceValue(func() error { return errors.Join(node.Close(), db.Close()) })}
	t.Cleanup(func() { check(t, n.close()) })
	return n
}

// entry is that of a test's repository, whose id is its name.
func entry(name ident.Repo) catalog.Entry {
	return catalog.Entry{ID: ident.RepoID(name), Path: name, State: catalog.Creating}
}

// addWork makes a repository from the checkout.
func (n *testNode) addWork(name ident.Repo) error {
	return n.publish(n.t.Context(), entry(name), nil, filepath.Join(n.work.Dir, ".git"))
}

func (n *testNode) restart() *testNode {
	check(n.t, n.close())
	return startNode(n.t, n.space, n.dir, n.work)
}

// git runs stock Git in the node's cache, brought up to date.
func (n *testNode) git(path ident.Repo) *gittest.Repo {
	n.t.Helper()
	dir, release, err := n.acquire(n.t.Context(), ident.RepoID(path))
	check(n.t, err)
	release()
	return gittest.At(n.t, dir)
}

func (n *testNode) has(id string) bool {
	_, err := n.git(app).Try("cat-file", "-e", id)
	return err == nil
}

// stage takes a push as far as its commit. The pack leaves out what have reaches.
func (n *testNode) stage(ref refs.Name, tip, have string) (commit func() error) {
	n.t.Helper()
	ctx := n.t.Context()
	dir, release, err := n.acquire(ctx, ident.RepoID(app))
	check(n.t, err)
	opened, err := n.pool.Open(dir)
	check(n.t, err)
	view, err := opened.Snapshot()
	check(n.t, err)
	current, _ := view.Refs.Get(ref)
	change := repo.Change{Transaction: refs.Transaction{Updates: []refs.Update{{Name: ref, Old: current.ID}}}}
	if tip != "" {
		id, err := object.ParseID(tip)
		check(n.t, err)
		q, err := view.NewQuarantine(repo.QuarantineOptions{})
		check(n.t, err)
		check(n.t, q.Receive(ctx, bytes.NewReader(n.work.Pipe([]byte(tip+"\n^"+have+"\n"), "pack-objects", "--revs", "--stdout"))))
		connections, err := q.Connect(ctx, []object.ID{id}, nil)
		check(n.t, err)
		check(n.t, connections[0].Err)
		check(n.t, q.Migrate(ctx, []object.ID{id}))
		change.Quarantine = q
		change.Updates[0].New = id
	}
	return func() error {
		defer release()
		defer opened.Close()
		defer view.Close()
		if change.Quarantine != nil {
			defer change.Quarantine.Close()
		}
		return opened.Commit(ctx, change)[0]
	}
}

func (n *testNode) push(ref refs.Name, content string) (tip string) {
	n.t.Helper()
	tip = n.work.Commit("a", content)
	check(n.t, n.stage(ref, tip, tip+"~")())
	return tip
}

// abandon leaves a commit in the repository that no ref reaches.
func (n *testNode) abandon() string {
	tip := n.push("refs/heads/leak", "secret")
	check(n.t, n.stage("refs/heads/leak", "", "")())
	return tip
}

func (n *testNode) bucketFiles() (paths []string) {
	check(n.t, filepath.WalkDir(n.space.BucketDir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			paths = append(paths, path)
		}
		return err
	}))
	return paths
}

// during runs an action once, when maintenance reports a text.
type during struct {
	text   string
	action func()
}

func (d *during) Write(report []byte) (int, error) {
	if action := d.action; action != nil && bytes.Contains(report, []byte(d.text)) {
		d.action = nil
		action()
	}
	return len(report), nil
}

func TestPushThatNeedsWhatWasPrunedIsRefused(t *testing.T) {
	a, b := twoNodes(t)
	first, leaked := a.work.Git("rev-parse", "HEAD"), a.abandon()
	needy := a.stage("refs/heads/needy", a.work.Commit("b", "on top"), leaked)
	a.work.Git("checkout", "--detach", first)
	unaffected := a.stage("refs/heads/sound", a.work.Commit("c", "beside"), first)

	check(t, b.Maintain(t.Context(), entry(app), maintain.Options{PruneNow: true}))
	if err := needy(); !errors.Is(err, errPruned) {
		t.Errorf("a push onto a pruned commit gave %v", err)
	}
	check(t, unaffected())
	if got := b.git(app).Git("for-each-ref", "--format=%(refname:short)"); got != "main\nsound" || a.has(leaked) {
		t.Errorf("refs %q; the pruned commit is there: %v", got, a.has(leaked))
	}
	b.git(app).Git("rev-list", "--objects", "--verify-objects", "--all")
}

func TestPruneKeepsWhatAPushNeedsMeanwhile(t *testing.T) {
	a, b := twoNodes(t)
	leaked := a.abandon()
	meanwhile := &during{"Pruned", func() { check(t, a.stage("refs/heads/back", a.work.Commit("b", "on top"), leaked)()) }}
	check(t, b.Maintain(t.Context(), entry(app), maintain.Options{PruneNow: true, Progress: meanwhile}))
	cold := startNode(t, a.space, t.TempDir(), a.work)
	cold.git(app).Fsck()
	if meanwhile.action != nil || !cold.has(leaked) {
		t.Error("the push did not run, or lost its parent")
	}
}

func TestPruneLandsBesideOtherPushes(t *testing.T) {
	a, b := twoNodes(t)
	first, leaked := a.work.Git("rev-parse", "HEAD"), a.abandon()
	a.work.Git("checkout", "--detach", first)
	before := a.bucketFiles()
	var tip string
	meanwhile := &during{"Pruned", func() { tip = a.push("refs/heads/main", "second") }}
	check(t, b.Maintain(t.Context(), entry(app), maintain.Options{PruneNow: true, Progress: meanwhile}))

	// An idle node lets go of the objects without being asked for the repository.
	check(t, a.tidyCache(t.Context()))
	idle := gittest.At(t, a.cache.dirs()[ident.RepoID(app)])
	if _, err := idle.Try("cat-file", "-e", leaked); err == nil || idle.Git("rev-parse", "main") != tip {
		t.Error("the idle node has the pruned commit, or not the pushed one")
	}
	idle.Fsck()
	for _, path := range before {
		if _, err := os.Stat(path); err == nil {
			t.Errorf("%s is still in the bucket", path)
		}
	}
}

func TestGracePeriodStartsWhenATipIsDisplaced(t *testing.T) {
	a, b := twoNodes(t)
	tip := a.push("refs/heads/old", "old work")
	_, err := a.db.Exec(`UPDATE cluster_files SET modified = now() - interval '30 days'`)
	check(t, err)
	check(t, a.stage("refs/heads/old", "", "")())
	check(t, b.Maintain(t.Context(), entry(app), maintain.Options{}))
	if !a.has(tip) {
		t.Error("an old commit was pruned as soon as its branch was deleted")
	}
	check(t, b.Maintain(t.Context(), entry(app), maintain.Options{Grace: time.Nanosecond}))
	if a.has(tip) {
		t.Error("the commit outlasts its grace period")
	}
}

func TestTwoRepacksAtOnce(t *testing.T) {
	a, b := twoNodes(t)
	a.abandon()
	for _, content := range []string{"1", "2", "3"} {
		a.push("refs/heads/main", content)
	}
	meanwhile := &during{"", func() { check(t, a.Maintain(t.Context(), entry(app), maintain.Options{})) }}
	check(t, b.Maintain(t.Context(), entry(app), maintain.Options{Full: true, Progress: meanwhile}))
	for _, n := range []*testNode{a, b, startNode(t, a.space, t.TempDir(), a.work)} {
		cache := n.git(app)
		cache.Fsck()
		if meanwhile.action != nil || !strings.Contains(cache.Git("count-objects", "-v"), "\npacks: 1\n") {
			t.Errorf("after both:\n%s", cache.Git("count-objects", "-v"))
		}
	}
}

func TestColdNodeStartsFromTheSharedIndex(t *testing.T) {
	a, b := twoNodes(t)
	var history strings.Builder
	for i := range 1500 {
		fmt.Fprintf(&history, "commit refs/heads/long\ncommitter A <a@example.org> %d +0000\ndata 0\nM 100644 inline a\ndata 4\n%04[1]d\n", i)
	}
	a.work.Pipe([]byte(history.String()), "fast-import", "--quiet")
	check(t, a.addWork("long"))
	if repo.Indexed(a.git("long").Dir) {
		t.Fatal("there is an index before anyone built one")
	}
	check(t, a.Maintain(t.Context(), entry("long"), maintain.Options{}))
	if !repo.Indexed(b.git("long").Dir) {
		t.Error("the cold node has no index")
	}
	before := a.bucketFiles()
	check(t, b.Maintain(t.Context(), entry("long"), maintain.Options{}))
	if !slices.Equal(before, a.bucketFiles()) {
		t.Error("maintenance with nothing to do uploaded something")
	}
}

func TestCacheIsBounded(t *testing.T) {
	a, _ := twoNodes(t)
	a.cache.limit = 1
	for _, path := range []ident.Repo{"two", "three"} {
		check(t, a.addWork(path))
	}
	held, release, err := a.acquire(t.Context(), ident.RepoID(app))
	check(t, err)
	idle := a.git("two").Dir
	a.git("three")
	check(t, a.tidyCache(t.Context()))
	if _, err := os.Stat(idle); err == nil {
		t.Error("an idle repository stays beyond the limit")
	}
	gittest.At(t, held).Fsck()
	release()
	a.git("two").Fsck()
}

func TestRestartMendsTheCache(t *testing.T) {
	a, b := twoNodes(t)
	cache := a.git(app)
	first := cache.Git("rev-parse", "main")
	intact, link := filepath.Join(cache.Dir, "objects", first[:2], first[2:]), filepath.Join(a.dir, "link")
	check(t, os.Link(intact, link))
	kept, err := os.Stat(link)
	check(t, err)
	stray := strings.TrimSpace(string(cache.Pipe([]byte("stray"), "hash-object", "-w", "--stdin")))
	cache.Git("branch", "stray", "main")
	tip := b.push("refs/heads/main", "second")
	a = a.restart()
	if got := a.git(app).Git("for-each-ref", "--format=%(objectname)"); got != tip || a.has(stray) {
		t.Errorf("refs %q; the stray object is there: %v", got, a.has(stray))
	}
	if now, err := os.Stat(intact); err != nil || !os.SameFile(now, kept) {
		t.Errorf("a file that was sound was fetched again: %v", err)
	}

	check(t, os.WriteFile(filepath.Join(cache.Dir, "packed-refs"), []byte("torn"), 0o644))
	a = a.restart()
	a.git(app).Fsck()
	check(t, os.RemoveAll(filepath.Join(a.dir, CacheName)))
	if got := a.git(app).Git("rev-parse", "main"); got != tip {
		t.Errorf("after the cache was deleted, main is %s", got)
	}
}

func TestDamageInTheBucketIsNotServed(t *testing.T) {
	a, b := twoNodes(t)
	path := a.bucketFiles()[0]
	content, err := os.ReadFile(path)
	check(t, err)
	content[len(content)/2]++
	check(t, os.WriteFile(path, content, 0o644))
	if _, _, err := b.acquire(t.Context(), ident.RepoID(app)); err == nil || !strings.Contains(err.Error(), "damaged in the bucket") {
		t.Errorf("a damaged file gave %v", err)
	}
	check(t, os.Remove(path))
	if _, _, err := b.acquire(t.Context(), ident.RepoID(app)); err == nil || errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a missing file gave %v", err)
	}
}

func TestExclusionBetweenNodes(t *testing.T) {
	a, b := twoNodes(t)
	var inside, entered int
	var mu sync.Mutex
	var both sync.WaitGroup
	for _, n := range []*testNode{a, b} {
		both.Go(func() {
			for range 20 {
				release, err := n.ledger.AdvisoryLock(t.Context(), "key")
				if err != nil {
					t.Error(err)
					return
				}
				for _, step := range []int{1, -1} {
					mu.Lock()
					inside += step
					entered++
					if inside > 1 {
						t.Error("two nodes hold one key")
					}
					mu.Unlock()
					time.Sleep(time.Millisecond)
				}
				release()
			}
		})
	}
	both.Wait()
	if entered != 80 {
		t.Errorf("%d steps of 80", entered)
	}
}

// whilePreparing is a gate that runs a function just before a push's refs are committed.
type whilePreparing struct {
	gate.AllowAll
	action func()
}

func (g whilePreparing) Inspect(_ context.Context, p *gate.Push) error {
	p.Watchers = append(p.Watchers, func(_ context.Context, state refs.State, _ []refs.Update) error {
		if state == refs.Preparing {
			g.action()
		}
		return nil
	})
	return nil
}

func TestCachePathsStayInTheLog(t *testing.T) {
	a, b := twoNodes(t)
	first, err := object.ParseID(a.work.Git("rev-parse", "HEAD"))
	check(t, err)
	a.abandon()
	handle, err := a.Open(t.Context(), entry(app))
	check(t, err)
	defer handle.Close()

	// The prune makes the commit update the cache, which has lost a directory.
	damage := whilePreparing{action: func() {
		check(t, b.Maintain(t.Context(), entry(app), maintain.Options{PruneNow: true}))
		check(t, os.RemoveAll(filepath.Join(handle.Dir(), "refs")))
		a.pool.Forget(handle.Dir())
	}}
	var log strings.Builder
	a.log = slog.New(slog.NewTextHandler(&log, nil))
	change := push.Change{Updates: []gate.Update{{Ref: "refs/heads/new", Old: object.SHA1.Zero(), New: first}}}
	p, err := push.Apply(t.Context(), handle.Repo, change, push.Options{Gate: damage, Log: a.log})
	check(t, err)
	refusal := p.Commands[0].Refusal()
	if refusal == nil || strings.Contains(refusal.Reason+refusal.Advice, a.dir) || !strings.Contains(log.String(), a.dir) {
		t.Errorf("the pusher gets %#v, and the log %q", refusal, log.String())
	}
}
