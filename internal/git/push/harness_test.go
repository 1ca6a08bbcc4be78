package push

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

var zero = object.SHA1.Zero()

// fixture is a repository with one commit, on main.
type fixture struct {
	t    testing.TB
	repo *repo.Repo
	main object.ID
	opts Options
}

func newFixture(t testing.TB, config string) *fixture {
	t.Helper()
	dir := filepath.Join(t.TempDir(), "app.git")
	must(t, repo.Init(dir, object.SHA1, repo.Options{}))
	base, err := os.ReadFile(filepath.Join(dir, "config"))
	must(t, err)
	must(t, os.WriteFile(filepath.Join(dir, "config"), append(base, config...), 0o644))
	f := &fixture{t: t, opts: Options{Stateless: true}}
	f.open(dir)
	var pack []byte
	f.main, pack = commitOn()
	f.expect(f.push("", pack, gittest.Create("refs/heads/main", f.main)), "ok refs/heads/main")
	return f
}

func (f *fixture) open(dir string) {
	r, err := repo.Open(dir, repo.Options{})
	must(f.t, err)
	f.t.Cleanup(func() { r.Close() })
	f.repo = r
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func addCommit(objects gittest.Objects, content string, parents ...object.ID) object.ID {
	file := object.Entry{Mode: object.ModeFile, Name: []byte("file"), ID: objects.Add(object.TypeBlob, content)}
	return objects.AddCommit(content, objects.AddTree(file), parents...)
}

func commitOn(parents ...object.ID) (object.ID, []byte) {
	objects := gittest.Objects{}
	id := addCommit(objects, fmt.Sprint(parents), parents...)
	return id, packOf(objects)
}

func packOf(objects gittest.Objects) []byte { return new(gittest.RawPack).Objects(objects).Bytes() }

func move(ref string, from, to object.ID) string { return fmt.Sprint(from, " ", to, " ", ref) }

// answer is a response, taken apart.
type answer struct {
	report         []string // after the unpack line
	unpack         string
	messages, dead string // bands 2 and 3
}

func (f *fixture) push(capabilities string, pack []byte, commands ...string) answer {
	f.t.Helper()
	return f.send(gittest.PushCommands("report-status-v2 side-band-64k "+capabilities, commands...), pack)
}

func (f *fixture) send(request ...[]byte) answer {
	f.t.Helper()
	var out bytes.Buffer
	must(f.t, Serve(context.Background(), f.repo, bytes.NewReader(slices.Concat(request...)), &out, f.opts))
	return readAnswer(f.t, &out)
}

func readAnswer(t testing.TB, in io.Reader) answer {
	t.Helper()
	var bands [4]bytes.Buffer
	for _, packet := range untilFlush(t, in) {
		bands[packet[0]].WriteString(packet[1:])
	}
	lines := untilFlush(t, &bands[1])
	for i, line := range lines {
		lines[i] = strings.TrimSuffix(line, "\n")
	}
	return answer{unpack: lines[0], report: lines[1:], messages: bands[2].String(), dead: bands[3].String()}
}

func untilFlush(t testing.TB, in io.Reader) (packets []string) {
	t.Helper()
	for r := pktline.NewReader(in); ; {
		packet, err := r.Next()
		must(t, err)
		if packet.Kind == pktline.Flush {
			return packets
		}
		packets = append(packets, string(packet.Data))
	}
}

func (f *fixture) expect(got answer, report ...string) {
	f.t.Helper()
	if !slices.Equal(got.report, report) {
		f.t.Fatalf("got %q, want %q\n%s\n%s", got.report, report, got.unpack, got.messages)
	}
}

func (f *fixture) view() *repo.Snapshot {
	view, err := f.repo.Snapshot()
	must(f.t, err)
	f.t.Cleanup(func() { view.Close() })
	return view
}

func (f *fixture) expectRef(name refs.Name, want object.ID) {
	f.t.Helper()
	if ref, _ := f.view().Refs.Get(name); ref.ID != want {
		f.t.Errorf("%s is at %s, want %s", name, ref.ID, want)
	}
}

// funcGate is a gate made of the functions that a test cares about.
type funcGate struct {
	authorize, inspect func(*gate.Push) error
	landed             func(*gate.Push)
}

func (g funcGate) Authorize(_ context.Context, p *gate.Push) error {
	if g.authorize == nil {
		return nil
	}
	return g.authorize(p)
}

func (g funcGate) Inspect(_ context.Context, p *gate.Push) error {
	if g.inspect == nil {
		return nil
	}
	return g.inspect(p)
}

func (g funcGate) Finished(_ context.Context, p *gate.Push) {
	if g.landed != nil {
		g.landed(p)
	}
}
