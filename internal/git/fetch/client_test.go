package fetch

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"packd/internal/base/limits"
	"packd/internal/git/pktline"
	"packd/internal/git/protocol"
	"packd/internal/testkit/gittest"
)

// listen serves connections as a git:// URL. The client is not shown the capabilities in withheld.
func (s *server) listen(withheld ...string) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(s.t, err)
	var running sync.WaitGroup
	s.t.Cleanup(func() { listener.Close(); running.Wait() })
	running.Go(func() {
		for conn, err := listener.Accept(); err == nil; conn, err = listener.Accept() {
			hello, _ := pktline.NewReader(conn).Next()
			options := Options{Version: protocol.ParseVersion(strings.ReplaceAll(hello.Text(), "\x00", ":"))}
			_ = s.serve(conn, writerFunc(func(data []byte) (int, error) {
				for _, word := range withheld {
					data = bytes.Replace(data, []byte(word+" "), []byte(strings.ToUpper(word)+" "), 1)
				}
				return conn.Write(data)
			}), options) // the client shows what went wrong
			conn.Close()
		}
	})
	return "git://" + listener.Addr().String() + "/repo"
}

// addCommits extends a branch by empty commits.
func addCommits(git *gittest.Repo, branch, from string, count, date int) {
	var script strings.Builder
	for i := range count {
		fmt.Fprintf(&script, "commit refs/heads/%s\ncommitter a <a@example.com> %d +0000\ndata 0\n", branch, date+i)
		if i == 0 && from != "" {
			fmt.Fprintf(&script, "from %s\n", from)
		}
	}
	git.Pipe([]byte(script.String()), "fast-import", "--quiet")
}

func TestStockGitNegotiatesInEveryMode(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t, "--bare")
	addCommits(git, "old", "", 300, firstDate)
	addCommits(git, "main", "old", 5, firstDate+1000)
	git.Git("update-ref", "-d", "refs/heads/old")
	s := newServer(t, git, limits.Default())
	for _, mode := range []struct {
		version  string
		withheld []string
		ack      string
	}{
		{"0", []string{"multi_ack", "multi_ack_detailed", "side-band", "side-band-64k", "ofs-delta"}, `ACK [0-9a-f]{40}\n`},
		{"0", []string{"multi_ack_detailed", "side-band-64k"}, " continue\n"},
		{"1", nil, " ready\n"},
		{"2", nil, "< ready\n"},
	} {
		client := gittest.Init(t, "--bare")
		addCommits(client, "old", "", 300, firstDate)
		addCommits(client, "own", "old", 100, firstDate+2000)
		client.Env = append(client.Env, "GIT_TRACE_PACKET=1")
		said, err := client.Try("-c", "protocol.version="+mode.version, "fetch", "--progress", "--keep", s.listen(mode.withheld...), "main:main")
		must(t, err)
		if !regexp.MustCompile(mode.ack).MatchString(said) || strings.Count(said, "> have ") > 300 {
			t.Errorf("%v: no %q, or too many haves:\n%s", mode, mode.ack, said)
		}
		if !strings.Contains(said, "Receiving objects: 100% (5/5)") {
			t.Errorf("%v: not just the five new commits were sent:\n%s", mode, said)
		}
		client.Fsck()
	}
}

// Two clients take the same random steps, one with this server and one with Git's.
func TestShallowClientsEndUpAsWithGit(t *testing.T) {
	forHistories(t, 2, 1, func(h *history) {
		ours, theirs := gittest.Init(h.t, "--bare"), gittest.Init(h.t, "--bare")
		url, version := h.listen(), "protocol.version="+h.oneOf("0", "2")
		for step := range 4 {
			cut := h.oneOf(fmt.Sprint("--depth=", 1+h.random.IntN(6)), fmt.Sprint("--shallow-since=", firstDate+h.random.IntN(20)), "--no-tags")
			refspec := fmt.Sprintf("b%d:b%d", 20+h.random.IntN(20), step)
			if _, err := theirs.Try("-c", version, "fetch", cut, "file://"+h.Dir, refspec); err != nil {
				return // Git's client cannot take every shallow boundary that its server describes
			}
			ours.Git("-c", version, "fetch", cut, url, refspec)
			mustEqual(h.t, cut+" "+refspec, shallowState(ours), shallowState(theirs))
			h.compared++
		}
	})
}

func shallowState(git *gittest.Repo) []string {
	boundary, _ := os.ReadFile(filepath.Join(git.Dir, "shallow"))
	return slices.Concat(strings.Fields(string(boundary)), strings.Fields(git.Git("rev-list", "--all", "--objects", "--no-object-names")))
}
