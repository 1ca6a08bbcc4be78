package crashtest

import (
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"packd/internal/base/durable"
	"packd/internal/git/gate"
	"packd/internal/git/refs"
	"packd/internal/host"
	"packd/internal/testkit/faultfs"
)

const forbidden = "refs/heads/forbidden"

// groupCase is pushes that reach their refs at one moment, and so share a pack and a write of refs.
type groupCase struct {
	*world
	before  tips
	landing tips   // each is a push of its own
	refused string // a commit that the gate refuses
}

func TestGroupOfPushes(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	c := groupCase{world: w, before: tips{main: w.commits[0]}}
	w.pushOnto(t, c.before, c.before, "")
	// Their packs overlap, and each needs a base from the repository.
	c.landing = tips{main: w.commits[2], topic: w.commits[1], "refs/heads/third": w.commits[3], "refs/tags/v1": w.tag}
	c.refused = w.client.Commit("secret", "not to be stored")
	requests := map[string][]byte{forbidden: w.request(c.before, tips{main: w.commits[0], forbidden: c.refused}, "")}
	for name, id := range c.landing {
		after := maps.Clone(c.before)
		after[name] = id
		requests[name] = w.request(c.before, after, "")
	}
	run := func(t *testing.T, dir string, fsys *faultfs.FS, acknowledge func()) {
		c.run(t, dir, fsys, requests, acknowledge)
	}
	check := func(t *testing.T, dir string, acknowledged bool) { c.check(t, dir, requests, acknowledged) }
	explore(t, faultfs.Scenario{Template: w.template, Run: run, Check: check})
}

type refuseForbidden struct{ gate.AllowAll }

func (refuseForbidden) Inspect(_ context.Context, p *gate.Push) error {
	if p.Commands[0].Ref == forbidden {
		return &gate.Refusal{Reason: "forbidden"}
	}
	return nil
}

// barrier holds each push at the lock of its ref, until all have come so far or have ended.
type barrier struct {
	durable.FS
	arrive  map[string]func() // by ref
	waiting *sync.WaitGroup
}

func newBarrier(fsys durable.FS, requests map[string][]byte) barrier {
	b := barrier{FS: fsys, arrive: map[string]func(){}, waiting: &sync.WaitGroup{}}
	for name := range requests {
		b.waiting.Add(1)
		b.arrive[name] = sync.OnceFunc(b.waiting.Done)
	}
	return b
}

func (b barrier) Link(existing, path string) error {
	_, name, _ := strings.Cut(strings.TrimSuffix(path, ".lock"), ".git/")
	if arrive := b.arrive[name]; arrive != nil {
		arrive()
		b.waiting.Wait()
	}
	return b.FS.Link(existing, path)
}

func (c groupCase) run(t *testing.T, dir string, fsys *faultfs.FS, requests map[string][]byte, acknowledge func()) {
	b := newBarrier(fsys, requests)
	s := c.start(t, dir, b)
	defer s.Close()
	s.Gate = refuseForbidden{}
	replies := map[string]*answer{}
	var pushes sync.WaitGroup
	for name, request := range requests {
		reply := &answer{}
		replies[name] = reply
		pushes.Go(func() {
			defer b.arrive[name]()
			fmt.Fprint(reply, s.call(host.ReceivePack, host.Exchange, request, reply))
		})
	}
	pushes.Wait()

	now, landed := s.clone(), 0
	for name, reply := range replies {
		if reply.ok() {
			landed++
		}
		moved := now[name] != c.before[name]
		if moved != reply.ok() && !strings.Contains(reply.String(), refs.ErrUncertain.Error()) {
			t.Errorf("%s is at %q after the answer %q", name, now[name], reply)
		}
		for other := range replies {
			if other != name && strings.Contains(reply.String(), other) {
				t.Errorf("the answer about %s names %s: %q", name, other, reply)
			}
		}
	}
	if packs, _ := filepath.Glob(gitDir(dir) + "/objects/pack/*.idx"); fsys.FailedStep() == "" && len(packs) != 2 {
		t.Errorf("want the first pack and one for the group, got %v", packs)
	}
	if landed == len(c.landing) {
		acknowledge()
	}
}

func (c groupCase) check(t *testing.T, dir string, requests map[string][]byte, acknowledged bool) {
	c.fsck(t, dir)
	if _, err := c.client.Try("--git-dir="+gitDir(dir), "cat-file", "-e", c.refused); err == nil {
		t.Error("the refused commit is stored")
	}
	s := c.start(t, dir, unsynced{})
	defer s.Close()
	now := s.clone()
	for name, id := range c.landing {
		if now[name] == id {
			continue
		}
		if acknowledged || now[name] != c.before[name] {
			t.Fatalf("%s is at %q; acknowledged: %t", name, now[name], acknowledged)
		}
		s.push(requests[name])
	}
	s.push(pushCase{after: c.landing}.laterRequest())
	now = s.clone()
	delete(now, later)
	if !maps.Equal(now, c.landing) {
		t.Errorf("after the pushes were repeated the refs are %v", now)
	}
	removeHalfPacks(t, dir)
	s.expectTidy()
}

// removeHalfPacks removes what docs/reliability.md leaves to the operator: half a pack that has lost its
// .keep file too. A single push clears its own when it comes again, but the same group never does.
func removeHalfPacks(t *testing.T, dir string) {
	files, err := filepath.Glob(gitDir(dir) + "/objects/pack/pack-*")
	must(t, err)
	for _, path := range files {
		same, _ := filepath.Glob(strings.TrimSuffix(path, filepath.Ext(path)) + ".*")
		if len(same) == 1 && filepath.Ext(path) != ".keep" {
			must(t, os.Remove(path))
		}
	}
}
