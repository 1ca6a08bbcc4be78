package grasp_test

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"packd/internal/git/gate"
)

var zero = strings.Repeat("0", 40)

// receivePack posts commands of the form "old new ref" and a pack of what the tips reach, in chunks.
func (w *world) receivePack(agent string, tips []string, commands ...string) string {
	w.t.Helper()
	var body strings.Builder
	needsPack := false
	for i, command := range commands {
		needsPack = needsPack || strings.Fields(command)[1] != zero
		if i == 0 {
			command += "\x00report-status side-band-64k"
		}
		fmt.Fprintf(&body, "%04x%s", len(command)+4, command)
	}
	body.WriteString("0000")
	if needsPack {
		body.Write(w.git.Pipe([]byte(strings.Join(append(tips, ""), "\n")), "pack-objects", "--quiet", "--revs", "--stdout"))
	}
	status, _, text := w.request("POST", w.repoURL(alice, "app")+"/git-receive-pack", io.MultiReader(strings.NewReader(body.String())),
		"Content-Type", "application/x-git-receive-pack-request", "User-Agent", agent, "Authorization", "Basic bm86Ym9keQ==")
	if status != http.StatusOK {
		w.t.Fatalf("%d: %s", status, text)
	}
	return text
}

func TestCommandsThatAlreadyHoldAreOK(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	w.contains(w.receivePack("test", nil, c1+" "+c1+" refs/heads/main"), "ok refs/heads/main")
	w.contains(w.receivePack("test", nil, zero+" "+zero+" refs/heads/absent", c2+" "+zero+" refs/tags/gone"),
		"ok refs/heads/absent", "ok refs/tags/gone")

	w.step("a delete from nothing never removes a ref, even one that the state omits")
	w.hold(w.state(alice, "next", c2, "other", unrelated))
	w.contains(w.receivePack("test", nil, zero+" "+zero+" refs/heads/main"), "ng refs/heads/main")

	w.step("beside a real update, and with any old id")
	w.contains(w.receivePack("test", []string{c2}, c3+" "+c1+" refs/heads/main", zero+" "+c2+" refs/heads/next"),
		"ok refs/heads/main", "ok refs/heads/next")
	w.refs(alice, "main", c1, "next", c2)

	w.step("a real update still needs the right old id")
	w.contains(w.receivePack("test", []string{unrelated}, c1+" "+unrelated+" refs/heads/other"), "ng refs/heads/other")
}

func TestOtherNamespacesAreRefused(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	w.hold(w.state(alice, "main", c2, "pr/x", c2, "refs/notes/commits", c2))
	w.reject(alice, "pr/x", c2, "refs/nostr/<event-id>")
	for _, name := range []string{"refs/notes/commits", "refs/for/main/topic", "refs/changes/1/head", "refs/namespaces/a/refs/heads/main"} {
		w.reject(alice, name, c2, "only refs/heads/, refs/tags/ and refs/nostr/")
	}
	if w.stores(alice, c2) {
		t.Fatal("a refused push has stored its objects")
	}

	w.step("a pull request's ref is judged apart from the rest")
	ref := pullRef(w.pull(large, alice))
	output, _ := w.tryPush(alice, "main", c3, ref, large)
	w.contains(output, "but the state has")
	w.refs(alice, "main", c1, ref, large)
}

func TestOnlyLibgit2GetsAFatalError(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	refused, fine := c1+" "+c2+" refs/heads/main", zero+" "+zero+" refs/heads/absent"
	for _, c := range []struct {
		agent    string
		commands []string
		fatal    bool
	}{
		{"git/2.0 (libgit2 1.9.4)", []string{refused}, true},
		{"git/2.0 (libgit2 1.9.4)", []string{refused, fine}, false},
		{"git/2.39.5", []string{refused}, false},
	} {
		answer := w.receivePack(c.agent, []string{c2}, c.commands...)
		w.contains(answer, "unpack ok", "ng refs/heads/main pushed "+c2)
		if _, after, _ := strings.Cut(answer, "ng refs/heads/main"); strings.Contains(after, "\x03") != c.fatal {
			t.Errorf("%s %v: %q", c.agent, c.commands, answer)
		}
	}
}

func TestUnknownWantIsAnErrorLine(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	status, _, text := w.request("POST", w.repoURL(alice, "app")+"/git-upload-pack", strings.NewReader("0032want "+c2+"\n00000009done\n"),
		"Content-Type", "application/x-git-upload-pack-request")
	if status != http.StatusOK || !strings.HasPrefix(text[4:], "ERR ") {
		t.Errorf("%d %q", status, text)
	}
}

// interruption is a gate that stops the next push half way.
type interruption struct {
	gate.AllowAll
	reached, resume chan struct{}
	once            sync.Once
}

func (i *interruption) Inspect(context.Context, *gate.Push) error {
	stop := false
	i.once.Do(func() { stop = true })
	if stop {
		close(i.reached)
		<-i.resume
	}
	return nil
}

// during pushes one ref to alice's repository, and acts once the pack is in quarantine.
func (w *world) during(name, id string, act func()) (output string) {
	pause := &interruption{reached: make(chan struct{}), resume: make(chan struct{})}
	w.gate = pause
	w.restart()
	done := make(chan string, 1)
	go func() {
		output, _ := w.tryPush(alice, name, id)
		done <- output
	}()
	select {
	case <-pause.reached:
	case output := <-done:
		w.t.Fatalf("the push ended early:\n%s", output)
	}
	defer func() { close(pause.resume); output = <-done }()
	act()
	return ""
}

func TestPushIsJudgedAgainUnderTheLock(t *testing.T) {
	w := newWorld(t)
	w.host(alice)
	w.hold(w.state(alice, "main", c1, "next", c2))
	w.contains(w.during("next", c2, func() { w.accept(w.state(alice, "main", c1)) }), "the state changed during the push")

	pull := w.pull(large, alice)
	w.contains(w.during(pullRef(pull), unrelated, func() { w.hold(pull) }), "the pull request's tip is")
	w.refs(alice, "main", c1)
}

func TestSweepSparesAPushInProgress(t *testing.T) {
	w := newWorld(t)
	announcement, state := w.hold(w.announcement(alice)), w.hold(w.state(alice, "main", c1))
	w.during("main", c1, func() { w.pass(time.Hour) })
	w.serves(announcement, state)
}
