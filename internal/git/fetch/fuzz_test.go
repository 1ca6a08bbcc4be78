package fetch

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"

	"packd/internal/base/limits"
	"packd/internal/git/protocol"
	"packd/internal/testkit/gittest"
)

// FuzzServe feeds whole requests to an intact repository, so whatever goes wrong must be the request's fault.
func FuzzServe(f *testing.F) {
	git := gittest.Init(f)
	first, second := git.Commit("a", "*\n"), git.Commit("dir/b", "b")
	git.Git("tag", "-a", "-m", "one", "v1", first)
	for _, key := range []string{"uploadpack.allowRefInWant", "uploadpack.allowSidebandAll", "uploadpack.advertiseBundleURIs"} {
		git.Git("config", key, "true")
	}
	s := newServer(f, git, limits.Default())
	f.Add(false, packets("want "+second+" multi_ack_detailed side-band filter", "filter tree:1", "deepen 1", flush, "have "+first, flush, "done"))
	f.Add(false, packets("want "+second+" deepen-relative", "shallow "+second, "deepen 1", flush, "done"))
	f.Add(true, command("fetch", "sideband-all", "want-ref HEAD", "have "+first, "deepen-not v1", "include-tag"))
	f.Add(true, command("fetch", "want "+second, "deepen-since 1", "filter combine:sparse:oid=main:a+blob:limit=1k", "done"))
	f.Add(true, append(command("ls-refs", "peel", "symrefs", "ref-prefix refs/"), command("bundle-uri")...))
	f.Add(true, command("object-info", "size", "oid "+first))
	f.Fuzz(func(t *testing.T, v2 bool, request []byte) {
		options := Options{Stateless: len(request)%2 == 0}
		if v2 {
			options.Version = protocol.V2
		}
		if err := s.serve(bytes.NewReader(request), io.Discard, options); err != nil && !errors.Is(err, ErrRefused) {
			t.Fatal(err)
		}
	})
}

func FuzzFilter(f *testing.F) {
	for _, seed := range []string{"blob:limit=9g", "tree:3", "combine:combine%3Aobject%3Atype%3Dtag+sparse:oid=x"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		spec, err := parseFilter(text)
		if err == nil && (len(spec.kinds) > maxFilterParts || spec.blobLimit != nil && *spec.blobLimit < 0 || spec.treeDepth != nil && *spec.treeDepth < 0) {
			t.Fatalf("%q gives %+v", text, spec)
		}
	})
}

func FuzzSparse(f *testing.F) {
	f.Add("/a/\n!*.h\n**/b/[a-c]\\ \r\n#x", "a/b/c.h")
	f.Fuzz(func(t *testing.T, patterns, path string) {
		filter := newSparseFilter(t, patterns)
		first, _ := filter.includes(t.Context(), []byte(path))
		if second, err := filter.includes(t.Context(), []byte(path)); err == nil && first != second {
			t.Fatal("the remembered directory changes the verdict")
		}
		included, err := newSparseFilter(t, patterns+"\n!*").includes(t.Context(), []byte(path))
		if name := path[strings.LastIndexByte(path, '/')+1:]; name != "" && included && err == nil {
			t.Fatal("the last pattern does not win")
		}
	})
}
