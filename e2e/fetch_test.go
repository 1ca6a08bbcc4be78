package e2e

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

	"packd/internal/testkit/gittest"
)

func TestFetch(t *testing.T) {
	runScripts(t, "fetch", commands{"history": cmdHistory, "unfolding": cmdUnfolding, "packets": cmdPackets})
}

func TestTrace(t *testing.T) {
	runScripts(t, "trace", commands{"history": cmdHistory, "packets": cmdPackets})
}

// cmdHistory adds commits to a branch, each writing dir/BRANCH. The nth is dated FIRST+n days after 2020-01-01.
func cmdHistory(ts *testscript.TestScript, neg bool, args []string) {
	usage(ts, !neg && len(args) == 4, "history DIR BRANCH FIRST COUNT")
	const start, day = 1577836800, 86400
	git, branch := gittest.At(scriptOf(ts).t, ts.MkAbs(args[0])), args[1]
	first, err := strconv.Atoi(args[2])
	ts.Check(err)
	count, err := strconv.Atoi(args[3])
	ts.Check(err)
	parent, _ := git.Try("rev-parse", "--quiet", "--verify", "refs/heads/"+branch)
	var script strings.Builder
	for n := first; n < first+count; n++ {
		fmt.Fprintf(&script, "commit refs/heads/%s\ncommitter a <a@example.com> %d +0000\ndata <<END\nday %d\nEND\n", branch, start+n*day, n)
		if n == first && parent != "" {
			fmt.Fprintf(&script, "from %s\n", strings.TrimSpace(parent))
		}
		fmt.Fprintf(&script, "M 644 inline dir/%s\ndata <<END\n%s %d\nEND\n", branch, branch, n)
	}
	git.Pipe([]byte(script.String()), "fast-import", "--quiet")
}

// cmdUnfolding makes a branch of a dozen small trees that unfold into 10^12 paths, and a file of patterns that match none.
func cmdUnfolding(ts *testscript.TestScript, neg bool, args []string) {
	usage(ts, !neg && len(args) == 2, "unfolding DIR BRANCH")
	git := gittest.At(scriptOf(ts).t, ts.MkAbs(args[0]))
	write := func(input string, args ...string) string {
		return strings.TrimSpace(string(git.Pipe([]byte(input), args...)))
	}
	patterns := "100644 blob " + write("/nothing\n", "hash-object", "-w", "--stdin")
	entry := patterns
	for range 12 {
		var listing strings.Builder
		for name := range 10 {
			fmt.Fprintf(&listing, "%s\t%d\n", entry, name)
		}
		entry = "040000 tree " + write(listing.String(), "mktree")
	}
	root := write(entry+"\tdeep\n"+patterns+"\tpatterns\n", "mktree")
	git.Git("update-ref", "refs/heads/"+args[1], write("unfold", "commit-tree", root))
}

// cmdPackets writes a file of pkt-lines. 0000 and 0001 stand for themselves.
func cmdPackets(ts *testscript.TestScript, neg bool, args []string) {
	usage(ts, !neg && len(args) > 1, "packets FILE LINE...")
	var body strings.Builder
	for _, line := range args[1:] {
		if line != "0000" && line != "0001" {
			line = fmt.Sprintf("%04x%s\n", len(line)+5, line)
		}
		body.WriteString(line)
	}
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(body.String()), 0o644))
}
