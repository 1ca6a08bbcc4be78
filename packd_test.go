package packd_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"packd"
	"packd/internal/config"
	"packd/internal/datadir"
	"packd/internal/records/catalog"
	"packd/internal/testkit/gittest"
)

func noDrafts(ctx context.Context, u packd.Update) error {
	if u.Forced {
		return errors.New(u.User + " may not rewrite " + u.Repo + "\nRebase, and push again.")
	}
	commits, err := u.Commits(ctx)
	for _, id := range commits {
		kind, content, err := u.Object(id)
		if err != nil {
			return err
		}
		text, err := io.ReadAll(content)
		if err = errors.Join(err, content.Close()); err != nil {
			return err
		}
		if bytes.Contains(text, []byte("Write draft")) {
			return errors.New(kind + " " + id + " is a draft")
		}
	}
	return err
}

func TestEmbeddedServerWithStockGit(t *testing.T) {
	dir := t.TempDir()
	server, err := packd.Open(dir, packd.Options{
		Authorize: func(r *http.Request, _ string, push bool) (string, bool) {
			user, _, _ := r.BasicAuth()
			return user, user == "alice" || !push
		},
		Gate: noDrafts,
	})
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	listener := httptest.NewServer(http.StripPrefix("/git", server))
	defer listener.Close()
	as := func(user string) string {
		return strings.Replace(listener.URL, "//", "//"+user+":x@", 1) + "/git/team/app.git"
	}

	app := gittest.Init(t)
	refused := func(want string, args ...string) {
		t.Helper()
		if output, err := app.Try(append([]string{"push"}, args...)...); err == nil || !strings.Contains(output, want) {
			t.Fatalf("want a refusal with %q, got %v:\n%s", want, err, output)
		}
	}
	first, second := app.Commit("a", "1"), app.Commit("a", "2")
	draft := app.Commit("draft", "3")
	app.Commit("a", "4")
	refused("bob is not allowed", as("bob"), "main")
	refused("(commit "+draft+" is a draft)", as("alice"), second+":refs/heads/main", "main:topic")
	refused("(alice may not rewrite team/app)", as("alice"), "+"+first+":refs/heads/main")

	if got := app.Git("ls-remote", "--heads", listener.URL+"/git/team/app"); got != second+"\trefs/heads/main" {
		t.Errorf("the server has %s", got)
	}
	stored := gittest.At(t, filepath.Join(dir, "repos/team/app.git"))
	if _, err := stored.Try("cat-file", "-e", draft); err == nil {
		t.Error("the refused commit landed")
	}
	stored.Fsck()
}

func TestAuthorizeIsRequired(t *testing.T) {
	if _, err := packd.Open(t.TempDir(), packd.Options{}); err == nil {
		t.Fatal("opened a server with no authentication")
	}
}

// An embedding program judges by the path, so it must get the one that the repository really has.
func TestEmbeddedPathsAndChanges(t *testing.T) {
	dir := t.TempDir()
	var asked sync.Map
	server, err := packd.Open(dir, packd.Options{Authorize: func(_ *http.Request, repo string, _ bool) (string, bool) {
		asked.Store(repo, true)
		return "someone@example.org", true
	}})
	if err != nil {
		t.Fatal(err)
	}
	defer server.Close()
	listener := httptest.NewServer(server)
	defer listener.Close()
	data, err := datadir.Open(t.Context(), dir, config.Fixed(config.Default()), slog.Default())
	if err != nil {
		t.Fatal(err)
	}
	defer data.Close()

	app := gittest.Init(t)
	app.Commit("a", "1")
	app.Git("push", listener.URL+"/team/App", "main", "main:refs/changes/7/head")
	app.Git("push", listener.URL+"/TEAM/app", "main:topic")
	if _, misspelled := asked.Load("TEAM/app"); misspelled {
		t.Error("Authorize was asked about a spelling that is not the stored one")
	}

	if err := data.ChangeSettings(t.Context(), "team/App", datadir.RepoChange{SettingsChange: catalog.SettingsChange{RefsFor: new(true)}}); err != nil {
		t.Fatal(err)
	}
	for _, want := range []string{"Opened change 8", "Updated change 8"} {
		app.Commit("a", want)
		if output, err := app.Try("push", listener.URL+"/team/App", "main:refs/for/main/idea"); err != nil || !strings.Contains(output, want) {
			t.Fatalf("want %q, got %v:\n%s", want, err, output)
		}
	}

	if _, err := data.RenameRepo(t.Context(), "team/App", "team/other"); err != nil {
		t.Fatal(err)
	}
	if output, err := app.Try("ls-remote", listener.URL+"/team/App"); err == nil || strings.Contains(output, "team/other") {
		t.Errorf("the old path gave %v:\n%s", err, output)
	}
	app.Git("push", listener.URL+"/team/App", "main:fresh")
	if got := app.Git("ls-remote", listener.URL+"/team/other", "fresh", "topic"); strings.Contains(got, "fresh") || !strings.Contains(got, "topic") {
		t.Errorf("the renamed repository has %s", got)
	}
}
