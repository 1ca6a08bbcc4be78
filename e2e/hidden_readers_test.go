package e2e

import (
	"strings"
	"testing"

	"packd/internal/testkit/gittest"
)

// uploadpack.hideRefs alone leaves a ref open to writers, as in Git. Readers who may propose changes push too.
func TestProposingShowsAReaderNothingHidden(t *testing.T) {
	s := newPushTarget(t, "")
	s.seed(t)
	objects := gittest.Objects{}
	hidden := commitOfFile(objects, "fix", "embargoed")
	s.accepts(t, "alice/app", "refs/embargo/fix", hidden, packOf(objects))
	gittest.At(t, s.repoDir("alice/app")).Git("config", "uploadpack.hideRefs", "refs/embargo")
	reader := pushTarget{s.instance, s.login("bob")}
	s.packd("repo", "grant", "alice/app", "bob", "read")
	s.packd("repo", "set", "alice/app", "--refs-for")

	for who, want := range map[pushTarget]bool{s: true, reader: false} {
		client := gittest.Init(t)
		client.Commit("a", "1")
		client.Env = append(client.Env, "GIT_TRACE_PACKET=1")
		trace, err := client.Try("push", who.base+"/alice/app", "HEAD:refs/for/main/topic")
		if err != nil || strings.Contains(trace, hidden.String()) != want {
			t.Errorf("%v; the hidden ref should be listed: %v\n%s", err, want, trace)
		}
	}
	reader.refuses(t, "refs/for/main/leak", hidden, packOf(nil), "missing necessary objects")
}
