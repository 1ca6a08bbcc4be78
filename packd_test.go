package packd_test

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"path/filepath"
	"strings"
	"testing"

	"packd"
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
