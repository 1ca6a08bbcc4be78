package e2e

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"packd/internal/testkit/gittest"
)

type delivery struct {
	id, path string
	accepted bool
	policyQuestion
}

// hooked is a server with two webhooks, /all and /tags, and a clone of its repository team/app.
type hooked struct {
	*instance
	git        *gittest.Repo
	remote     string
	down       atomic.Bool
	deliveries chan delivery
}

func newHooked(t *testing.T) *hooked {
	h := &hooked{instance: newInstance(t), git: gittest.Init(t), deliveries: make(chan delivery, 1000)}
	receiver := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		d := delivery{id: r.Header.Get("Webhook-Id"), path: r.URL.Path, accepted: !h.down.Load()}
		body, err := io.ReadAll(r.Body)
		if err != nil {
			return
		}
		mac := hmac.New(sha256.New, []byte("secret of the tests"))
		fmt.Fprintf(mac, "%s.%s.%s", d.id, r.Header.Get("Webhook-Timestamp"), body)
		if r.Header.Get("Webhook-Signature") != "v1,"+base64.StdEncoding.EncodeToString(mac.Sum(nil)) || json.Unmarshal(body, &d.policyQuestion) != nil {
			t.Errorf("a bad delivery: %v %s", r.Header, body)
		}
		h.deliveries <- d
		if !d.accepted {
			w.WriteHeader(http.StatusServiceUnavailable)
		}
	}))
	t.Cleanup(receiver.Close)
	h.configure(fmt.Sprintf(`
		[[webhook]]
		url = '%[1]s/all'
		secret = '%[2]s'
		[[webhook]]
		url = '%[1]s/tags'
		secret = '%[2]s'
		refs = ['refs/tags/*']
		[[rule]]
		refs = ['refs/heads/locked']
		push_users = []`, receiver.URL, signingSecret))
	h.remote = h.login("alice", "--admin") + "/team/app.git"
	h.packd("repo", "create", "team/app")
	h.start()
	return h
}

func (h *hooked) next(accepted bool) delivery {
	h.t.Helper()
	for timeout := time.After(patience); ; {
		select {
		case d := <-h.deliveries:
			if d.accepted == accepted {
				return d
			}
		case <-timeout:
			h.t.Fatal("no webhook came")
		}
	}
}

func (h *hooked) expect(want string) delivery {
	h.t.Helper()
	d := h.next(true)
	if got := fmt.Sprint(d.path, " ", d.User, " ", d.Updates); got != want {
		h.t.Fatalf("got %s, want %s", got, want)
	}
	return d
}

var noID = strings.Repeat("0", 40)

func TestWebhooksTellWhatLanded(t *testing.T) {
	t.Parallel()
	h := newHooked(t)
	first := h.git.Commit("a", "1")
	_, _ = h.git.Try("push", h.remote, "main:locked")
	_, _ = h.git.Try("push", h.remote, "main", "main:locked")
	h.expect(fmt.Sprintf("/all alice [{refs/heads/main %s %s false}]", noID, first))

	h.down.Store(true)
	h.git.Git("commit", "--amend", "-m", "Other")
	h.git.Git("push", "--force", h.remote, "main")
	failed := h.next(false)
	h.down.Store(false)
	if d := h.expect(fmt.Sprintf("/all alice [{refs/heads/main %s %s true}]", first, h.git.Git("rev-parse", "@"))); d.id != failed.id {
		t.Errorf("the retry of %s is %s", failed.id, d.id)
	}

	h.git.Git("push", h.remote, "main:refs/tags/v1", "main:topic")
	refs := map[string]int{}
	for range 2 {
		d := h.next(true)
		refs[d.path] = len(d.Updates)
	}
	if refs["/all"] != 2 || refs["/tags"] != 1 {
		t.Errorf("updates by endpoint: %v", refs)
	}
}

func TestWebhooksSurviveAKill(t *testing.T) {
	t.Parallel()
	h := newHooked(t)
	h.down.Store(true)
	old := h.git.Commit("a", "acknowledged")
	h.git.Git("push", h.remote, "main")
	h.crash()
	h.down.Store(false)
	h.start()
	h.expect(fmt.Sprintf("/all alice [{refs/heads/main %s %s false}]", noID, old))

	// A hook holds the push just before or after its refs move, and the server is killed there.
	for _, state := range []string{"preparing", "committed"} {
		hook, reached := filepath.Join(h.repoDir("team/app"), "hooks", "reference-transaction"), filepath.Join(t.TempDir(), "reached")
		script := fmt.Sprintf("#!/bin/sh\n[ $1 != %s ] || { touch %[2]q; while [ -e %[2]q ]; do sleep 0.05; done; }\n", state, reached)
		if err := errors.Join(os.MkdirAll(filepath.Dir(hook), 0o755), os.WriteFile(hook, []byte(script), 0o755)); err != nil {
			t.Fatal(err)
		}
		push := h.git.Command("push", h.remote, "main:"+state)
		if push.Start() != nil || !eventually(func() bool { _, err := os.Stat(reached); return err == nil }) {
			t.Fatal("the hook did not run")
		}
		h.crash()
		_, _, _ = os.Remove(hook), os.Remove(reached), push.Wait()
		h.start()
	}
	d := h.next(true)
	for d.Updates[0].Ref == "refs/heads/main" { // delivery is at least once
		d = h.next(true)
	}
	if d.Updates[0].Ref != "refs/heads/committed" {
		t.Errorf("told of %v", d.Updates)
	}
}
