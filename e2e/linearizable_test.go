package e2e

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"packd/internal/testkit/gittest"
)

var contendedRefs = [...]string{"refs/heads/a", "refs/heads/b/c", "refs/tags/d"}

// refValues is the state of the model: the id of each contended ref.
type refValues [len(contendedRefs)]string

// refSwap is an atomic compare-and-swap of the refs that have a value in it. The zero refSwap is a read.
type refSwap struct{ from, to refValues }

func valuesOf(listing refListing) (values refValues) {
	for i, name := range contendedRefs {
		values[i] = listing.at(name)
	}
	return values
}

// refModel says that a read shows all refs as of one moment, and that a push lands exactly if its old ids hold.
var refModel = porcupine.Model{
	Init: func() any { return valuesOf(nil) },
	Step: func(state, input, output any) (bool, any) {
		now, swap := state.(refValues), input.(refSwap)
		if swap == (refSwap{}) {
			return output == now, now
		}
		next := now
		for i, from := range swap.from {
			if from != "" && from != now[i] {
				return output == false, now
			} else if from != "" {
				next[i] = swap.to[i]
			}
		}
		return output == true, next
	},
}

// refHistory records what clients saw.
type refHistory struct {
	t     *testing.T
	start time.Time

	mu              sync.Mutex
	operations      []porcupine.Operation
	landed, refused int
}

// record times one operation. One that returns nil had no effect and showed nothing.
func (h *refHistory) record(client int, swap refSwap, operation func() any) any {
	called := time.Since(h.start)
	output := operation()
	returned := time.Since(h.start)
	h.mu.Lock()
	defer h.mu.Unlock()
	switch output {
	case nil:
		return nil
	case true:
		h.landed++
	case false:
		h.refused++
	}
	h.operations = append(h.operations, porcupine.Operation{ClientId: client, Input: swap, Output: output, Call: int64(called), Return: int64(returned)})
	return output
}

// contend reads the refs, then tries to move, rewrite or delete some of them from what it read.
func (h *refHistory) contend(client, rounds int, repoURL string, send func(*rawPush) (string, error)) {
	random := rand.New(rand.NewPCG(uint64(client), 7))
	for round := 0; round < rounds && !h.t.Failed(); round++ {
		seen := h.record(client, refSwap{}, func() any {
			listing, err := rawListing(repoURL)
			if err != nil {
				h.t.Error(err)
			}
			return valuesOf(listing)
		}).(refValues)
		var swap refSwap
		var push rawPush
		for _, i := range random.Perm(len(seen))[:1+random.IntN(2)] {
			text := fmt.Sprint(client, round, i)
			switch action := random.IntN(6); {
			case action == 0 && seen[i] != noCommit:
				swap.to[i] = noCommit
			case action == 1:
				swap.to[i] = push.commit(noCommit, text)
			default:
				swap.to[i] = push.commit(seen[i], text)
			}
			swap.from[i] = seen[i]
			push.move(contendedRefs[i], seen[i], swap.to[i])
		}
		h.record(client, swap, func() any {
			report, err := send(&push)
			if err != nil {
				h.t.Error(err)
			}
			return reportsSuccess(report)
		})
	}
}

// clone is a read by stock Git, which also checks that all objects arrive.
func (h *refHistory) clone(client int, git *gittest.Repo, repoURL string) {
	h.record(client, refSwap{}, func() any {
		defer os.RemoveAll(git.Dir + "/clone")
		output, err := git.Try("clone", "--quiet", "--mirror", "--template=", repoURL, "clone")
		if err != nil && strings.Contains(output, "not our ref") {
			return nil // a tip was rewritten and pruned between the listing and the fetch
		}
		if err == nil {
			output, err = git.Try("-C", "clone", "for-each-ref", "--format=%(objectname) %(refname)")
		}
		if err != nil {
			h.t.Errorf("clone: %v\n%s", err, output)
		}
		return valuesOf(parseListing(output))
	})
}

func TestConcurrentHistoriesAreLinearizable(t *testing.T) {
	t.Parallel()
	const path, httpClients = "team/app", 4
	rounds := 30
	if gittest.Long() {
		rounds = 1500
	}
	s := newInstance(t)
	repoURL := s.login("alice", "--admin") + "/" + path
	s.start()
	pushMain(t, repoURL)
	server, scratch := gittest.At(t, s.repoDir(path)), gittest.At(t, t.TempDir())
	h := &refHistory{t: t, start: time.Now()}

	var pushers, others sync.WaitGroup
	for client := range httpClients {
		pushers.Go(func() {
			h.contend(client, rounds, repoURL, func(p *rawPush) (string, error) { return p.send(repoURL) })
		})
	}
	pushers.Go(func() { // from another process
		h.contend(httpClients, rounds/4, repoURL, func(p *rawPush) (string, error) {
			cmd := s.command("receive-pack", "--stateless-rpc", server.Dir)
			cmd.Stdin = bytes.NewReader(p.body())
			report, err := cmd.Output()
			return string(report), err
		})
	})
	done := make(chan struct{})
	repeat := func(work func()) {
		others.Go(func() {
			for more := true; more && !t.Failed(); {
				work()
				select {
				case <-done:
					more = false
				case <-time.After(10 * time.Millisecond):
				}
			}
		})
	}
	repeat(func() { h.clone(httpClients+1, scratch, repoURL) })
	repeat(func() {
		if output, err := s.command("maintain", path, "--prune-now").CombinedOutput(); err != nil && !bytes.Contains(output, []byte("pushes kept bringing back")) {
			t.Errorf("packd maintain: %v\n%s", err, output)
		}
	})
	pushers.Wait()
	close(done)
	others.Wait()

	if result := porcupine.CheckOperationsTimeout(refModel, h.operations, patience); result != porcupine.Ok || h.landed == 0 {
		t.Errorf("the history is %s", result)
	}
	t.Logf("%d operations: %d pushes landed, %d lost a race", len(h.operations), h.landed, h.refused)
	s.packd("maintain", path)
	server.Fsck()

	// The check must be able to fail: a read after all else cannot show a ref that was never pushed.
	h.record(0, refSwap{}, func() any { return refValues{"never", noCommit, noCommit} })
	if !gittest.Long() && porcupine.CheckOperations(refModel, h.operations) {
		t.Error("an impossible history passed")
	}
}
