package fetch

import (
	"bytes"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"packd/internal/base/limits"
	"packd/internal/git/protocol"
	"packd/internal/testkit/gittest"
)

// taggedServer has a thousand commits, each with an annotated tag, and more refs under refs/pull/.
func taggedServer(b *testing.B, pulls int) *server {
	git := gittest.Init(b, "--bare")
	var script strings.Builder
	for i := range 1000 {
		fmt.Fprintf(&script, "commit refs/heads/main\ncommitter a <a@example.com> %d +0000\ndata 0\n", firstDate+i)
		fmt.Fprintf(&script, "tag v%d\nfrom refs/heads/main\ntagger a <a@example.com> %d +0000\ndata 0\n", i, firstDate)
	}
	git.Pipe([]byte(script.String()), "fast-import", "--quiet")
	git.Git("pack-refs", "--all")
	packed, tip := filepath.Join(git.Dir, "packed-refs"), git.Git("rev-parse", "main")
	text, err := os.ReadFile(packed)
	must(b, err)
	var more []byte
	for i := range pulls {
		more = fmt.Appendf(more, "%s refs/pull/%07d\n", tip, i)
	}
	const lastBranch = "refs/heads/main\n"
	must(b, os.WriteFile(packed, bytes.Replace(text, []byte(lastBranch), append([]byte(lastBranch), more...), 1), 0o600))
	s := newServer(b, git, limits.Default())
	s.options.Version, s.options.Cache = protocol.V2, NewCache(CacheOptions{})
	b.Cleanup(s.options.Cache.Close)
	return s
}

func (s *server) repeat(b *testing.B, request []byte) {
	must(b, s.serve(bytes.NewReader(request), io.Discard, s.options))
	b.ReportAllocs()
	for b.Loop() {
		must(b, s.serve(bytes.NewReader(request), io.Discard, s.options))
	}
}

func BenchmarkListRefs(b *testing.B) {
	for _, pulls := range []int{0, 500_000} {
		s := taggedServer(b, pulls)
		b.Run(fmt.Sprint("tags/others=", pulls), func(b *testing.B) {
			s.repeat(b, command("ls-refs", "peel", "symrefs", "ref-prefix HEAD", "ref-prefix refs/heads/", "ref-prefix refs/tags/"))
		})
		b.Run(fmt.Sprint("branch/others=", pulls), func(b *testing.B) { s.repeat(b, command("ls-refs", "ref-prefix refs/heads/main")) })
		s.options.Cache = nil
		b.Run(fmt.Sprint("uncached/others=", pulls), func(b *testing.B) { s.repeat(b, command("ls-refs", "peel", "ref-prefix refs/tags/")) })
	}
}

// BenchmarkRequest times all but the building of the pack, which comes from the cache.
func BenchmarkRequest(b *testing.B) {
	s := taggedServer(b, 0)
	wants := strings.Split(s.Git("for-each-ref", "--format=want %(objectname)"), "\n")
	b.Run("clone", func(b *testing.B) { s.repeat(b, command("fetch", append(wants, "include-tag", "done")...)) })
	b.Run("deepen", func(b *testing.B) { s.repeat(b, command("fetch", wants[0], "deepen 1", "include-tag", "done")) })
}
