package hooks

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"packd/internal/git/gate"
	"packd/internal/git/gitconfig"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

var none, some = object.SHA1.Zero(), object.SHA1.EmptyTree()

func parseConfig(t *testing.T, text string) *gitconfig.Config {
	t.Helper()
	config, err := gitconfig.Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return config
}

func TestProcReceivePatterns(t *testing.T) {
	updates := []gate.Update{
		{Ref: "refs/for/main", Old: none, New: some},
		{Ref: "refs/forks/main", Old: none, New: some},
		{Ref: "refs/heads/main", Old: some, New: some},
		{Ref: "refs/heads/main", Old: some, New: none},
	}
	for pattern, want := range map[string]string{
		"refs/for":       "[true false false false]",
		"refs/for/main/": "[true false false false]",
		"m:refs/heads":   "[false false true false]",
		"ad:refs":        "[true true false true]",
		"a!:refs/for":    "[false true false false]",
	} {
		var got []bool
		for _, u := range updates {
			got = append(got, procPatterns(parseConfig(t, "[receive]\nprocReceiveRefs = "+pattern)).match(u))
		}
		if fmt.Sprint(got) != want {
			t.Errorf("%s matches %v, want %s", pattern, got, want)
		}
	}
}

func TestConfiguredHooksRunInTheOrderLastNamed(t *testing.T) {
	c := readConfigured(parseConfig(t, `
		[hook "a"]
			event = update
			command = A
		[hook "b.c"]
			event = update
			command = B
		[hook "reset"]
			event = update
			event =
		[hook "a"]
			event = update
		[hook "no command"]
			event = post-update`))
	if got, err := c.programs(update); err != nil || fmt.Sprint(got) != "[B A]" {
		t.Errorf("got %v, %v", got, err)
	}
	if _, err := c.programs(postUpdate); err == nil {
		t.Error("a hook without a command was passed over")
	}
}

func TestPostUpdateGetsEveryNameInBatches(t *testing.T) {
	var commands []*gate.Command
	var want []string
	for i := range 30_000 {
		c := gate.NewCommand(gate.Update{Ref: refs.Name(fmt.Sprint("refs/tags/", i)), Old: none, New: some})
		commands = append(commands, c)
		if i%3 > 0 {
			c.Done()
			want = append(want, string(c.Ref))
		}
	}
	if batches := changedNames(commands); len(batches) != 2 || !slices.Equal(slices.Concat(batches...), want) {
		t.Errorf("got %d names in %d batches", len(slices.Concat(batches...)), len(batches))
	}
}

func FuzzProcReport(f *testing.F) {
	f.Add(gittest.Packets("ok refs/for/a", "option refname refs/x", "option new-oid "+some.String(), "ok refs/for/a", "option fall-through"))
	f.Add(gittest.Packets("option forced-update", "ng refs/for/a why", "ok refs/heads/main", "what"))
	f.Fuzz(func(t *testing.T, data []byte) {
		given := gate.NewCommand(gate.Update{Ref: "refs/for/a", Old: none, New: some})
		other := gate.NewCommand(gate.Update{Ref: "refs/heads/main", Old: none, New: some})
		given.Claimed = true
		report := newProcReport([]*gate.Command{given, other}, []*gate.Command{given})
		report.read(pktline.NewReader(bytes.NewReader(data)))
		report.apply([]*gate.Command{given}, "")
		if !other.Pending() || given.Pending() && given.Claimed && !report.failed {
			t.Fatalf("given %+v, other %+v", given, other)
		}
		if len(given.Updates()) > 0 && !bytes.Contains(data, []byte("ok refs/for/a")) {
			t.Fatal("done without an ok")
		}
	})
}

func TestServerPathsStayInTheLog(t *testing.T) {
	gitDir := filepath.Join(gittest.Init(t).Dir, ".git")
	hook := filepath.Join(gitDir, "hooks", string(postReceive))
	// A link to itself cannot be examined, and the error names it.
	if err := errors.Join(os.MkdirAll(filepath.Dir(hook), 0o777), os.Symlink(hook, hook)); err != nil {
		t.Fatal(err)
	}
	r, err := repo.Open(gitDir, repo.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	view, err := r.Snapshot()
	if err != nil {
		t.Fatal(err)
	}
	defer view.Close()
	landed := gate.NewCommand(gate.Update{Ref: "refs/tags/a", Old: none, New: some})
	landed.Done()
	finish := func(g Gate) string {
		var messages strings.Builder
		g.Finished(t.Context(), &gate.Push{View: view, Commands: []*gate.Command{landed}, Messages: &messages})
		return messages.String()
	}

	var log strings.Builder
	server := Server{Log: slog.New(slog.NewTextHandler(&log, nil))}
	told := finish(Gate{Server: func() Server { return server }})
	if !strings.HasPrefix(told, "error: ") || strings.Contains(told, gitDir) || !strings.Contains(log.String(), hook) {
		t.Errorf("the pusher gets %q, and the log %q", told, log.String())
	}
	if told := finish(Gate{}); !strings.Contains(told, hook) {
		t.Errorf("without a server, the pusher gets %q", told)
	}
}
