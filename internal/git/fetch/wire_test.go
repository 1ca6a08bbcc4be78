package fetch

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/git/pack"
	"packd/internal/git/pktline"
	"packd/internal/git/protocol"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

const (
	flush = "0000"
	delim = "0001"
)

func packets(lines ...string) []byte {
	var data []byte
	for _, line := range lines {
		if line == flush || line == delim {
			data = append(data, line...)
		} else {
			data = append(append(pktline.AppendHeader(data, len(line)+1), line...), '\n')
		}
	}
	return data
}

func command(name string, arguments ...string) []byte {
	return packets(slices.Concat([]string{"command=" + name, delim}, arguments, []string{flush})...)
}

// answer is a server's reply, taken apart.
type answer struct {
	lines   []string
	pack    []byte
	failure string // the text of an ERR packet or of band 3
}

func parseAnswer(t testing.TB, data []byte) (a answer) {
	t.Helper()
	source := bytes.NewBuffer(data)
	reader := pktline.NewReader(source)
	for !bytes.HasPrefix(source.Bytes(), []byte("PACK")) {
		packet, err := reader.Next()
		switch line := packet.Text(); {
		case errors.Is(err, io.EOF):
			return a
		case err != nil:
			t.Fatalf("%v in %q", err, data)
		case packet.Kind != pktline.Data:
			a.lines = append(a.lines, map[pktline.Kind]string{pktline.Flush: flush, pktline.Delim: delim}[packet.Kind])
		case packet.Data[0] == 1:
			a.pack = append(a.pack, packet.Data[1:]...)
		case packet.Data[0] == 3:
			a.failure = line[1:]
		case strings.HasPrefix(line, "ERR "):
			a.failure = line[len("ERR "):]
		case packet.Data[0] != 2:
			a.lines = append(a.lines, line)
		}
	}
	a.pack = source.Bytes()
	return a
}

// objects lists the ids in the answer's pack, which may not be thin.
func (a answer) objects(t testing.TB) (ids []string) {
	t.Helper()
	if a.failure != "" || a.pack == nil {
		t.Fatalf("no pack: %q, %q", a.failure, a.lines)
	}
	ingester := pack.Ingester{FS: durable.OS{}, Dir: t.TempDir(), Limits: limits.Default(),
		Check: func(object.ID, object.Type, []byte) error { return nil }}
	ingested, err := ingester.Ingest(t.Context(), bytes.NewReader(a.pack))
	must(t, err)
	defer ingested.Close()
	if ingested.Count == 0 {
		return nil
	}
	file, err := pack.Open(ingested.Stem, object.SHA1)
	must(t, err)
	defer file.Release()
	layout, err := file.Layout()
	must(t, err)
	for at := range pack.Position(file.Count()) {
		ids = append(ids, layout.ID(at).String())
	}
	slices.Sort(ids)
	return ids
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// server answers stateless requests about a repository that Git made.
type server struct {
	ctx context.Context
	*gittest.Repo
	t       testing.TB
	gitDir  string
	pool    *repo.Pool
	options Options
}

func newServer(t testing.TB, git *gittest.Repo, bounds limits.Limits) *server {
	t.Helper()
	pool := repo.NewPool(repo.Options{Limits: bounds})
	t.Cleanup(func() { pool.Close() })
	return &server{Repo: git, t: t, gitDir: git.Git("rev-parse", "--absolute-git-dir"), pool: pool, options: Options{Stateless: true}}
}

func (s *server) serve(in io.Reader, out io.Writer, options Options) error {
	r, err := s.pool.Open(s.gitDir)
	if err != nil {
		return err
	}
	defer r.Close()
	return Serve(cmp.Or(s.ctx, context.Background()), r, in, out, options)
}

func (s *server) ask(version protocol.Version, request []byte) answer {
	s.t.Helper()
	var out bytes.Buffer
	options := s.options
	options.Version = version
	err := s.serve(bytes.NewReader(request), &out, options)
	a := parseAnswer(s.t, out.Bytes())
	if (err != nil) != (a.failure != "") {
		s.t.Fatalf("the error is %v, but the client was told %q", err, a.failure)
	}
	return a
}

func (s *server) fetch(arguments ...string) answer {
	s.t.Helper()
	return s.ask(protocol.V2, command("fetch", arguments...))
}

// askGit puts the same request to git upload-pack.
func (s *server) askGit(version protocol.Version, request []byte) answer {
	s.t.Helper()
	git := s.Command("-c", "uploadpack.allowFilter", "-c", "uploadpack.allowAnySHA1InWant", "upload-pack", "--stateless-rpc", ".")
	git.Env = append(git.Env, "GIT_PROTOCOL="+strings.ReplaceAll(version.Line(), " ", "="))
	git.Stdin = bytes.NewReader(request)
	var complaint strings.Builder
	git.Stderr = &complaint
	out, err := git.Output()
	a := parseAnswer(s.t, out)
	if err != nil {
		a.failure += complaint.String()
	}
	return a
}

func (a answer) mustFail(t testing.TB, words string) {
	t.Helper()
	if !strings.Contains(a.failure, words) {
		t.Errorf("want a refusal with %q; got %q, lines %q", words, a.failure, a.lines)
	}
}

func mustEqual(t testing.TB, what string, got, want []string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s:\n got %q\nwant %q", what, got, want)
	}
}
