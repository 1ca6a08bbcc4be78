package e2e

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"packd/internal/testkit/gittest"
)

// mixed does random things to two repositories on packd, one of which borrows from the other, and
// to their twins under C Git.
type mixed struct {
	*testing.T
	rng     *rand.Rand
	server  *instance
	url     string
	ours    map[string]*gittest.Repo
	gits    map[string]*gittest.Repo
	clients []*mixedClient
	commits int
	landed  int
}

type mixedClient struct {
	*gittest.Repo
	flags []string // of its clone
}

var (
	mixedRepos    = []string{"app", "fork"}
	mixedBranches = []string{"main", "one", "two"}
)

func TestMixedUseMatchesGit(t *testing.T) {
	seeds, steps := 3, 60
	if gittest.Long() {
		seeds, steps = 40, 200
	}
	for seed := range uint64(seeds) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			m := newMixed(t, seed)
			actions := []func(){
				m.push, m.push, m.push, m.push, m.forcePush, m.forcePush, m.delete, m.clone, m.clone,
				m.moveHidden, m.restart, m.maintain, m.maintain, m.maintainBesideGit,
			}
			for range steps {
				pick(m, actions)()
				m.compare()
			}
			if m.landed < steps/8 {
				t.Fatalf("only %d pushes landed", m.landed)
			}
		})
	}
}

func pick[T any](m *mixed, from []T) T { return from[m.rng.IntN(len(from))] }

func newMixed(t *testing.T, seed uint64) *mixed {
	m := &mixed{T: t, rng: rand.New(rand.NewPCG(seed, 0)), server: newInstance(t), ours: map[string]*gittest.Repo{}, gits: map[string]*gittest.Repo{}}
	m.url = m.server.login("root", "--admin")
	first := &mixedClient{Repo: gittest.Init(t)}
	m.clients = append(m.clients, first)
	m.commit(first)
	m.commit(first)
	first.Git("clone", "-q", "--bare", "--no-local", ".", m.server.repoDir("app"))
	first.Git("clone", "-q", "--bare", "--shared", m.server.repoDir("app"), m.server.repoDir("fork"))
	for _, name := range mixedRepos {
		m.ours[name], m.gits[name] = gittest.At(t, m.server.repoDir(name)), gittest.At(t, t.TempDir())
		m.gits[name].Git("clone", "-q", "--bare", "--no-local", first.Dir, ".")
		for _, r := range []*gittest.Repo{m.ours[name], m.gits[name]} {
			r.Git("config", "receive.shallowUpdate", "true")
			r.Git("config", "receive.hideRefs", "refs/pull")
			r.Git("config", "transfer.hideRefs", "refs/secret")
		}
	}
	m.server.start()
	return m
}

func isShallow(r *gittest.Repo) bool { return r.Git("rev-parse", "--is-shallow-repository") == "true" }

func (m *mixed) commit(c *mixedClient) {
	m.commits++
	c.Commit(fmt.Sprint("dir", m.rng.IntN(3), "/file", m.rng.IntN(3)), fmt.Sprint(m.commits))
}

func (m *mixed) clone() {
	name := pick(m, mixedRepos)
	c := &mixedClient{gittest.At(m, m.TempDir()), pick(m, [][]string{nil, {"--depth=1"}, {"--depth=2"}, {"--filter=blob:none"}})}
	if isShallow(m.ours[name]) && slices.Contains(c.flags, "--filter=blob:none") {
		c.flags = nil // Git 2.39 would start fetches without end, from its own server too
	}
	ref := pick(m, strings.Fields(m.gits[name].Git("for-each-ref", "--format=%(refname)", "refs/heads", "refs/pull")))
	m.Logf("client %d clones %s of %s %v", len(m.clients), ref, name, c.flags)
	c.Git(slices.Concat([]string{"clone", "-q"}, c.flags, []string{m.url + "/" + name, "."})...)
	c.Git(slices.Concat([]string{"fetch", "-q", "--update-shallow"}, c.flags, []string{"origin", ref})...)
	c.Git("checkout", "-q", "--detach", "FETCH_HEAD")
	if got, want := c.Git("rev-parse", "HEAD"), m.gits[name].Git("rev-parse", ref); got != want {
		m.Fatalf("fetched %s, want %s", got, want)
	}
	// A partial clone can get its blobs only while a ref reaches them.
	c.Git("log", "--all", "HEAD", "--patch", "--root", "-m", "--format=")
	c.Git("fsck", "--connectivity-only")
	c.Git("remote", "set-url", "origin", "gone") // the server may become shallow, so it must fetch no more by itself
	m.clients = append(m.clients, c)
}

func (m *mixed) push() {
	m.pushFrom(m.rng.IntN(len(m.clients)), m.rng.IntN(3), "HEAD:refs/heads/"+pick(m, mixedBranches))
}

func (m *mixed) forcePush() {
	m.pushFrom(m.rng.IntN(len(m.clients)), m.rng.IntN(3), "+HEAD:refs/heads/"+pick(m, mixedBranches))
}

// delete uses the full clone, because Git 2.39's server crashes on a deletion from a shallow one.
func (m *mixed) delete() { m.pushFrom(0, 0, ":refs/heads/"+pick(m, mixedBranches[1:])) }

func (m *mixed) pushFrom(at, commits int, refspec string) {
	name := pick(m, mixedRepos)
	c := m.clients[at]
	for range commits {
		m.commit(c)
	}
	m.Logf("client %d adds %d commits, and pushes %s to %s", at, commits, refspec, name)
	said, err := c.Command("push", m.url+"/"+name, refspec).CombinedOutput()
	if bytes.Contains(said, []byte("shallow update not allowed")) && m.ours[name].Git("for-each-ref", "refs/secret") != "" {
		return // Git would show the hidden history
	}
	gitSaid, gitErr := c.Command("push", m.gits[name].Dir, refspec).CombinedOutput()
	if (err == nil) != (gitErr == nil) {
		m.Fatalf("packd: %v\n%s\nGit: %v\n%s", err, said, gitErr, gitSaid)
	}
	if err == nil {
		m.landed++
	}
}

func (m *mixed) moveHidden() {
	name, ref := pick(m, mixedRepos), pick(m, []string{"refs/pull/1/head", "refs/secret/a"})
	to := pick(m, strings.Fields(m.gits[name].Git("for-each-ref", "--format=%(objectname)", "refs/heads")))
	m.Logf("%s of %s moves to %s", ref, name, to)
	m.ours[name].Git("update-ref", ref, to)
	m.gits[name].Git("update-ref", ref, to)
}

func (m *mixed) restart() {
	m.Log("restart")
	m.server.crash()
	m.server.start()
}

func (m *mixed) maintainArgs(name string) []string {
	return append([]string{"maintain", name}, pick(m, [][]string{nil, {"--full"}, {"--prune-now"}, {"--prune-now", "--full"}})...)
}

func (m *mixed) maintain() {
	name := pick(m, mixedRepos)
	args := m.maintainArgs(name)
	m.Log(args)
	m.server.packd(args...)
	if slices.Contains(args, "--prune-now") {
		m.gits[name].Git("gc", "-q", "--prune=now")
	}
}

// maintainBesideGit lets either program fail, but not lose anything.
func (m *mixed) maintainBesideGit() {
	name := pick(m, mixedRepos)
	commands := [][]string{{"repack", "-qadk"}, {"gc", "-q", "--prune=never"}, {"repack", "-qd", "--geometric=2"}}
	if name == "fork" { // Git does not know that the lender's garbage is needed
		commands = [][]string{{"repack", "-qadl"}, {"repack", "-qad"}, {"gc", "-q", "--prune=now"}}
	}
	git, args := m.ours[name].Command(pick(m, commands)...), m.maintainArgs(name)
	m.Log(args, "beside", git.Args)
	if err := git.Start(); err != nil {
		m.Fatal(err)
	}
	said, err := m.server.command(args...).CombinedOutput()
	m.Logf("packd: %v %s; Git: %v", err, said, git.Wait())
}

// compare allows packd more history than Git, which makes a commit shallow even if its parents are there.
func (m *mixed) compare() {
	for _, name := range mixedRepos {
		ours, gits := m.ours[name], m.gits[name]
		if got, want := ours.Git("for-each-ref"), gits.Git("for-each-ref"); got != want {
			m.Fatalf("%s has\n%s\nwant\n%s", name, got, want)
		}
		// A shallow borrower's fsck fails on any commit graph that Git writes for the lender.
		checkGraph := name == "app" || !isShallow(ours)
		ours.Git("-c", fmt.Sprint("core.commitGraph=", checkGraph), "fsck", "--connectivity-only", "--no-dangling")
		reached := ours.Git("rev-list", "--all", "--objects", "--no-object-names")
		for id := range strings.FieldsSeq(gits.Git("rev-list", "--all", "--objects", "--no-object-names")) {
			if !strings.Contains(reached, id) {
				m.Fatalf("the refs of %s no longer reach %s", name, id)
			}
		}
	}
}
