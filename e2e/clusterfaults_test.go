package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"packd/internal/git/object"
	"packd/internal/git/pack"
	"packd/internal/testkit/enginetest"
	"packd/internal/testkit/gittest"
)

// twoTips are the values of the branches b0 and b1.
type twoTips [2]string

// tipChange is a push to one branch, or an atomic one to both. An empty id leaves that branch out.
type tipChange struct{ old, new twoTips }

type verdict int

const (
	acknowledged verdict = iota
	stale                // refused for its old id
	turnedAway           // refused for another cause
	unanswered
)

// twoTipsModel takes a read as a nil input.
var twoTipsModel = porcupine.Model{
	Init: func() any { return twoTips{noCommit, noCommit} },
	Step: func(state, input, output any) (bool, any) {
		tips := state.(twoTips)
		change, isPush := input.(tipChange)
		if !isPush {
			return output == state, state
		}
		for i, id := range change.new {
			if id != "" && tips[i] != change.old[i] {
				return output == stale, state
			} else if id != "" {
				tips[i] = id
			}
		}
		return output != stale, tips
	},
}

// clusterLoad is clients that read and push through any node, and the record of what they saw.
type clusterLoad struct {
	t       *testing.T
	urls    []string
	began   time.Time
	serial  atomic.Int64
	tried   atomic.Int64
	landed  atomic.Int64
	mu      sync.Mutex
	history []porcupine.Operation
}

func (l *clusterLoad) record(input any, call func() (output any)) any {
	op := porcupine.Operation{Input: input, Call: int64(time.Since(l.began))}
	op.Output = call()
	op.Return = int64(time.Since(l.began))
	l.tried.Add(1)
	if op.Output != nil {
		l.mu.Lock()
		defer l.mu.Unlock()
		l.history = append(l.history, op)
	}
	return op.Output
}

// exchange returns a status of zero if no whole answer came.
func (l *clusterLoad) exchange(method, url, body string) (status int, text string) {
	request := gitRequest(l.t, method, url, body)
	request.Close = true
	response, err := plainClient.Do(request)
	if err != nil {
		return 0, ""
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, ""
	}
	return response.StatusCode, string(answer)
}

var advertisedTip = regexp.MustCompile(`([0-9a-f]{40}) refs/heads/b([01])`)

func (l *clusterLoad) read(url string) any {
	status, text := l.exchange("GET", url+"/info/refs?service=git-upload-pack", "")
	if status != http.StatusOK {
		if status != 0 && status < 500 {
			l.t.Errorf("a read got %d: %s", status, text)
		}
		return nil
	}
	tips := twoTips{noCommit, noCommit}
	for _, match := range advertisedTip.FindAllStringSubmatch(text, -1) {
		tips[match[2][0]-'0'] = match[1]
	}
	return tips
}

// compose makes a child of each chosen tip, so that a branch's history lists every push that landed on it.
func (l *clusterLoad) compose(old twoTips, branches []int) (change tipChange, body string) {
	var packed bytes.Buffer
	w := pack.NewWriter(&packed, object.SHA1, len(branches))
	capabilities := "\x00report-status atomic"
	for _, i := range branches {
		parent := strings.TrimPrefix("parent "+old[i]+"\n", "parent "+noCommit+"\n")
		commit := fmt.Appendf(nil, "tree %s\n%sauthor A <a@example.org> 1 +0000\ncommitter A <a@example.org> 1 +0000\n\n%d\n",
			object.SHA1.EmptyTree(), parent, l.serial.Add(1))
		id, _ := object.SHA1.NewHasher().Sum(object.TypeCommit, commit)
		_ = w.Add(pack.Entry{Kind: pack.Kind(object.TypeCommit), Size: int64(len(commit))}, pack.Deflate(commit, 0))
		change.old[i], change.new[i] = old[i], id.String()
		body += pkt("%s %s refs/heads/b%d%s\n", old[i], id, i, capabilities)
		capabilities = ""
	}
	_ = w.Finish()
	return change, body + "0000" + packed.String()
}

func (l *clusterLoad) push(url, body string) any {
	switch status, text := l.exchange("POST", url+"/git-receive-pack", body); {
	case status == 0, strings.Contains(text, "either value"), status == http.StatusOK && !strings.HasSuffix(text, "0000"):
		return unanswered
	case strings.Contains(text, "ok refs/"):
		l.landed.Add(1)
		return acknowledged
	case strings.Contains(text, "incorrect old value"), strings.Contains(text, "already exists"):
		return stale
	case !strings.Contains(text, "unavailable"):
		l.t.Errorf("a push was refused with %d: %q", status, text)
	}
	return turnedAway
}

func (l *clusterLoad) client(ctx context.Context, random *rand.Rand) {
	anyNode := func() string { return l.urls[random.IntN(len(l.urls))] }
	for range 20_000 {
		time.Sleep(10 * time.Millisecond)
		if ctx.Err() != nil {
			return
		}
		if tips, ok := l.record(nil, func() any { return l.read(anyNode()) }).(twoTips); ok {
			change, body := l.compose(tips, [][]int{{0}, {1}, {0, 1}}[random.IntN(3)])
			l.record(change, func() any { return l.push(anyNode(), body) })
		}
	}
}

func (l *clusterLoad) await(what string, counter *atomic.Int64, more int64) {
	goal := counter.Load() + more
	awaitTrue(l.t, what, func() bool { return counter.Load() >= goal })
}

// settle uses the final history to tell what became of the pushes that got no answer, and requires
// it to hold all that were acknowledged and none that were refused.
func (l *clusterLoad) settle(commits string) (certain []porcupine.Operation) {
	for _, op := range l.history {
		change, isPush := op.Input.(tipChange)
		if !isPush {
			certain = append(certain, op)
			continue
		}
		ids := slices.DeleteFunc(change.new[:], func(id string) bool { return id == "" })
		landed := strings.Contains(commits, ids[0])
		if landed != strings.Contains(commits, ids[len(ids)-1]) {
			l.t.Errorf("half of %v landed", ids)
		}
		if op.Output != unanswered && landed != (op.Output == acknowledged) {
			l.t.Errorf("%v had the verdict %v; landed: %v", ids, op.Output, landed)
		}
		if op.Output == unanswered {
			op.Return = math.MaxInt64
		}
		if landed || op.Output == stale {
			certain = append(certain, op)
		}
	}
	return certain
}

func TestClusterIsLinearizableUnderFaults(t *testing.T) {
	space := enginetest.New(t)
	t.Parallel()
	var nodes []*instance
	var links [2][]*enginetest.Link // to PostgreSQL and to the bucket, by node
	for range 3 {
		via, postgres, s3 := space.Linked(t)
		nodes, links[0], links[1] = append(nodes, newNodes(t, via, 1, "")...), append(links[0], postgres), append(links[1], s3)
	}
	admin := newNodes(t, space, 1, "")[0]
	alice := admin.login("alice", "--admin")
	admin.packd("repo", "create", "app")
	load := &clusterLoad{t: t, began: time.Now()}
	for _, node := range nodes {
		node.start()
		load.urls = append(load.urls, rebase(alice, node.URL)+"/app.git")
	}
	ctx, stop := context.WithCancel(t.Context())
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop()
	for seed := range uint64(5) {
		clients.Go(func() { load.client(ctx, rand.New(rand.NewPCG(seed, 1))) })
	}

	restart := func(node *instance, meanwhile func()) {
		node.crash()
		meanwhile()
		node.start()
	}
	cut := func(links ...*enginetest.Link) {
		for _, link := range links {
			link.Cut()
			defer link.Mend()
		}
		load.await("requests meet the outage", &load.tried, 6)
	}
	faults := []func(node int){
		func(node int) { restart(nodes[node], func() {}) },
		func(int) { cut(links[0]...) },
		func(node int) { restart(nodes[node], nodes[node].wipe) },
		func(int) { cut(links[1]...) },
		func(int) { admin.packd("maintain", "--prune-now") },
		func(node int) { cut(links[0][node]) },
		func(node int) { cut(links[1][node]) },
	}
	rounds := 1
	if gittest.Long() {
		rounds = 30
	}
	for i := range rounds * len(faults) {
		load.await("pushes land", &load.landed, 6)
		faults[i%len(faults)](i % len(nodes))
	}
	load.await("pushes land after the last fault", &load.landed, 6)
	stop()
	clients.Wait()

	restart(nodes[0], nodes[0].wipe)
	var commits string
	for _, url := range load.urls {
		load.record(nil, func() any { return load.read(url) })
		clone := gittest.At(t, t.TempDir())
		clone.Git("clone", "--mirror", url, ".")
		clone.Fsck()
		commits = clone.Git("rev-list", "--all")
	}
	history := load.settle(commits)
	if !porcupine.CheckOperations(twoTipsModel, history) {
		t.Errorf("the history is not linearizable: %v", history)
	}
	verdicts := map[any]int{}
	for _, op := range load.history {
		if op.Input != nil {
			verdicts[op.Output]++
		}
	}
	t.Logf("%d operations checked; pushes: %d acknowledged, %d stale, %d turned away, %d unanswered",
		len(history), verdicts[acknowledged], verdicts[stale], verdicts[turnedAway], verdicts[unanswered])

	// The check can fail: a last read that goes back to the start must not pass.
	end := int64(time.Since(load.began))
	if porcupine.CheckOperations(twoTipsModel, append(history, porcupine.Operation{Output: twoTipsModel.Init(), Call: end, Return: end + 1})) {
		t.Error("a stale read passes the check")
	}
}
