package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"
	"testing"

	"packd/internal/testkit/gittest"
	"packd/internal/testkit/nostrtest"
)

// show returns all that users can see of a fixture, as JSON values by name. It changes nothing.
func (s *fixtureServer) show() map[string]any {
	s.t.Helper()
	relay := nostrtest.Dial(s.t, s.URL)
	defer func() { _ = relay.Socket.CloseNow() }()
	shown := map[string]any{"host key": s.hostKey(), "events": relay.Query(`{}`)}
	listings := []string{
		"user list", "user token list", "user key list", "repo list", "repo grants", "repo grants team/App", "repo grants team/a*",
		"log -n 10000", "log team/App", "log bob/notes", "log alice/never",
	}
	if s.cluster != nil {
		listings = append(listings, "cluster files")
	}
	for _, command := range listings {
		shown[command] = s.listing(command)
	}
	for name := range s.Tokens {
		shown["token of "+name] = ask(s.t, "GET", s.as(name, "open/wiki")+"/info/refs?service=git-upload-pack", "").StatusCode
	}
	git := gittest.At(s.t, s.t.TempDir())
	for _, repo := range s.Repos {
		shown["refs of "+repo] = strings.Split(git.Git("ls-remote", "--symref", s.as("admin", repo)), "\n")
		shown["access to "+repo] = s.access(repo)
		if repo != graspRepo {
			shown["locks of "+repo] = json.RawMessage(s.lfs("admin", repo, "GET", "locks", "").body)
			shown["LFS content of "+repo] = s.lfsContent(repo)
		}
	}
	text, err := json.Marshal(shown)
	must(s.t, err)
	return decodeJSON[map[string]any](s.t, string(text))
}

// listing leaves out what a test has added, and the grants of the deleted repository, which may go or stay.
func (s *fixtureServer) listing(command string) []map[string]any {
	rows := decodeJSON[[]map[string]any](s.t, s.packd(append(strings.Fields(command), "--json")...))
	return slices.DeleteFunc(rows, func(row map[string]any) bool {
		return isCopy(row["repo"]) || isCopy(row["path"]) || command == "repo grants" && row["repo"] == deletedRepo
	})
}

// access gives the statuses with which each user's fetch and push begin.
func (s *fixtureServer) access(repo string) map[string]string {
	statuses := map[string]string{}
	for _, user := range []string{"", "admin", "alice", "bob", "carol", "dave"} {
		refs := s.as(user, repo) + "/info/refs?service="
		fetch, push := ask(s.t, "GET", refs+"git-upload-pack", ""), ask(s.t, "GET", refs+"git-receive-pack", "")
		statuses[user] = fmt.Sprintf("fetch %d, push %d", fetch.StatusCode, push.StatusCode)
	}
	return statuses
}

// lfsContent asks a repository for the objects of all.
func (s *fixtureServer) lfsContent(repo string) []string {
	found := []string{}
	for _, content := range []string{coverContent, modelContent, deletedContent} {
		answer := s.lfs("admin", repo, "GET", "objects/"+lfsID(content), "")
		if answer.StatusCode != http.StatusNotFound {
			found = append(found, answer.body)
		}
	}
	return found
}

// expectFields fails unless got has every field of want, with the same value. It may have more fields.
func expectFields(t *testing.T, path string, got, want any) {
	t.Helper()
	switch want := want.(type) {
	case map[string]any:
		object, _ := got.(map[string]any)
		for _, name := range slices.Sorted(maps.Keys(want)) {
			if value, ok := object[name]; ok {
				expectFields(t, path+"."+name, value, want[name])
			} else {
				t.Errorf("%s.%s is missing", path, name)
			}
		}
	case []any:
		list, ok := got.([]any)
		if !ok || len(list) != len(want) {
			t.Errorf("%s is\n%v\nand was\n%v", path, got, want)
			return
		}
		for i := range want {
			expectFields(t, fmt.Sprintf("%s[%d]", path, i), list[i], want[i])
		}
	default:
		if got != want {
			t.Errorf("%s is %#v, and was %#v", path, got, want)
		}
	}
}
