package push

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"packd/internal/base/limits"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/protocol"
	"packd/internal/testkit/gittest"
)

func (f *fixture) advertisement() []string {
	var out bytes.Buffer
	must(f.t, Advertise(context.Background(), f.repo, &out, f.opts))
	return untilFlush(f.t, &out)
}

func TestAdvertisementsOfOneSnapshot(t *testing.T) {
	t.Parallel()
	for _, count := range []int{0, 3, maxCachedList / 50} { // the last is too long to cache
		f := newFixture(t, "[uploadpack]\nhideRefs = refs/tags/2\n")
		git := gittest.At(t, f.repo.Dir())
		var packed []byte
		for i, tip := 0, git.Git("rev-parse", "main"); i < count; i++ {
			packed = fmt.Appendf(packed, "%s refs/tags/%d\n", tip, i)
		}
		must(t, os.WriteFile(git.Dir+"/packed-refs", packed, 0o666))
		for _, readOnly := range []bool{false, true, false, true} {
			f.opts = Options{ReadOnlyCaller: readOnly}
			got := f.advertisement()
			got[0], _, _ = strings.Cut(got[0], "\x00")
			got[0] += "\n"
			want := slices.Collect(strings.Lines(git.Git("for-each-ref", "--format=%(objectname) %(refname)") + "\n"))
			want = slices.DeleteFunc(want, func(line string) bool { return readOnly && strings.HasSuffix(line, " refs/tags/2\n") })
			if !slices.Equal(got, want) {
				t.Errorf("%d tags, read only: %t: got %d refs, want %d", count, readOnly, len(got), len(want))
			}
		}
	}
}

func TestAdvertisementListsWhatGitLists(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "")
	git := gittest.At(t, f.repo.Dir())
	git.Git("tag", "--annotate", "--message=v1", "v1")
	git.Git("symbolic-ref", "refs/heads/alias", "refs/heads/main")
	git.Git("update-ref", "refs/private/x", "v1")
	git.Git("update-ref", "refs/namespaces/n/refs/heads/inner", "main")
	git.Git("config", "receive.hideRefs", "refs/private")
	f.open(git.Dir)
	for _, namespace := range []string{"", "n", "empty"} {
		f.opts = Options{GitDefaults: true, Namespace: namespace}
		got := f.advertisement()
		want := untilFlush(t, bytes.NewReader(git.Pipe(nil, "--namespace="+namespace, "receive-pack", "--advertise-refs", ".")))
		got[0], _, _ = strings.Cut(got[0], " agent=")
		want[0], _, _ = strings.Cut(want[0], " agent=")
		if !slices.Equal(got, want) {
			t.Errorf("namespace %q: got %q, want %q", namespace, got, want)
		}
	}
	f.opts = Options{Namespace: "empty", Version: protocol.V1}
	if got := f.advertisement(); len(got) != 2 || got[0] != "version 1\n" || !strings.HasPrefix(got[1], zero.String()+" capabilities^{}\x00") {
		t.Errorf("the server shows an empty namespace as %q", got)
	}
}

func TestMalformedRequestsGetNoAnswer(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "")
	create := gittest.Create("refs/heads/new", f.main)
	for words, request := range map[string][]byte{
		"hung up":              gittest.Packets(create)[:50],
		"bad line length":      []byte("zzzz"),
		"delimiter":            []byte("0001"),
		"expected old/new/ref": gittest.Packets(create[1:]),
		"bad shallow line":     gittest.Packets("shallow main"),
		"object format":        gittest.PushCommands("object-format=sha256", create),
		"NUL or a line feed":   append(gittest.PushCommands("push-options", create), gittest.Packets("a\x00b")...),
		"malformed push cert":  gittest.Packets("push-cert", "no empty line\n", "push-cert-end"),
		"unsigned commands":    gittest.Packets(create, "push-cert", "a\n\n"+create+"\n", "push-cert-end"),
	} {
		var out bytes.Buffer
		err := Serve(t.Context(), f.repo, bytes.NewReader(request), &out, f.opts)
		if _, ok := errors.AsType[*RequestError](err); !ok || !strings.Contains(err.Error(), words) || out.Len() > 0 {
			t.Errorf("want an error with %q, got %v and %q", words, err, &out)
		}
	}
}

func TestARefusalWithoutReportStatusIsAnError(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "")
	var out bytes.Buffer
	request := append(gittest.PushCommands("side-band-64k", gittest.Create("refs/one", f.main)), packOf(nil)...)
	err := Serve(t.Context(), f.repo, bytes.NewReader(request), &out, f.opts)
	if _, ok := errors.AsType[*UnreportedError](err); !ok || !strings.Contains(err.Error(), "refs/one: funny refname") || out.Len() > 0 {
		t.Errorf("got %v and %q", err, &out)
	}
}

// The client sends all before it reads anything, and never closes its side.
func TestALockstepClientGetsItsAnswer(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "")
	f.opts.Stateless = false
	f.opts.Gate = funcGate{authorize: func(p *gate.Push) error {
		_, err := io.WriteString(p.Messages, "welcome\n")
		return err
	}}
	next, pack := commitOn(f.main)
	for ref, want := range map[string]string{"refs/heads/new": "ok refs/heads/new", "refs/one": "ng refs/one funny refname"} {
		in, toServer := io.Pipe()
		fromServer, out := io.Pipe()
		served := make(chan error)
		go func() { served <- Serve(t.Context(), f.repo, iotest.OneByteReader(in), out, f.opts) }()
		untilFlush(t, fromServer)
		_, err := toServer.Write(append(gittest.PushCommands("report-status side-band-64k", gittest.Create(ref, next)), pack...))
		must(t, err)
		f.expect(readAnswer(t, fromServer), want)
		must(t, <-served)
	}
}

type endless struct{ sent int64 }

func (e *endless) Read(buf []byte) (int, error) {
	e.sent += int64(len(buf))
	return len(buf), nil
}

func TestDrainingIsBounded(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "")
	var out bytes.Buffer
	var body endless
	commands := gittest.PushCommands("report-status side-band-64k", gittest.Create("refs/one", f.main))
	must(t, Serve(t.Context(), f.repo, io.MultiReader(bytes.NewReader(commands), &body), &out, f.opts))
	f.expect(readAnswer(t, &out), "ng refs/one funny refname")
	if body.sent < maxDrain || body.sent > maxDrain+1<<20 {
		t.Errorf("drained %d bytes", body.sent)
	}
}

func (f *fixture) signedPush(nonce, signedOptions string, options ...string) (answer, *gate.Certificate) {
	var certificate *gate.Certificate
	f.opts.Gate = funcGate{landed: func(p *gate.Push) { certificate = p.Certificate }}
	text := "certificate version 0.1\npusher alice\nnonce " + nonce + "\n" + signedOptions + "\n" + move("refs/tags/x", zero, zero) + "\n"
	return f.send(gittest.Packets("push-cert\x00report-status side-band-64k push-options", text, "push-cert-end\n"), gittest.Packets(options...)), certificate
}

func TestNonces(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "[receive]\ncertNonceSeed = secret\ncertNonceSlop = 300\n")
	nonce := func(path string, age time.Duration) string {
		s, err := openService(f.repo, &Options{GitDefaults: true, NoncePath: path})
		must(t, err)
		defer s.view.Close()
		return s.nonce(time.Now().Add(-age).Unix())
	}
	f.opts.GitDefaults, f.opts.NoncePath = true, "."
	listed := string(gittest.At(t, f.repo.Dir()).Pipe(nil, "receive-pack", "--advertise-refs", "."))
	fromGit, _ := protocol.ParseCapabilities(listed).Value("push-cert")
	for given, want := range map[string]gate.NonceStatus{
		fromGit:                         gate.NonceOK,
		nonce(".", time.Minute):         gate.NonceOK,
		nonce(".", time.Hour):           gate.NonceSlop,
		nonce(".", -time.Hour):          gate.NonceSlop,
		nonce("other", 0):               gate.NonceBad,
		"1" + nonce(".", 0):             gate.NonceBad,
		"+" + nonce(".", 2*time.Minute): gate.NonceBad,
		"":                              gate.NonceMissing,
	} {
		if _, c := f.signedPush(given, ""); c.NonceStatus != want || c.Valid() || !f.view().Has(c.ID) {
			t.Errorf("nonce %q: got %+v, want %s", given, c, want)
		}
	}
}

func TestSignedOptionsMustMatch(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "")
	const signed = "push-option a\npush-option b\n"
	got, _ := f.signedPush("1", signed, "a", "b")
	f.expect(got, "ok refs/tags/x")
	for _, options := range [][]string{nil, {"a"}, {"b", "a"}, {"a", "b", "c"}} {
		got, _ := f.signedPush("1", signed, options...)
		f.expect(got, "ng refs/tags/x inconsistent push options")
	}
}

func TestProgressAppearsOnlyForSlowPacks(t *testing.T) {
	t.Parallel()
	for step, want := range map[time.Duration]string{
		time.Millisecond:       "",
		600 * time.Millisecond: "Resolving deltas:  75% (3/4)\rResolving deltas: 100% (4/4), done.\n",
	} {
		var out strings.Builder
		m := meter{out: &out}
		for done := 1; done <= 4; done++ {
			m.update(done, 4, time.Unix(1, 0).Add(time.Duration(done)*step))
		}
		if out.String() != want {
			t.Errorf("steps of %s: got %q, want %q", step, &out, want)
		}
	}
}

func FuzzRequest(f *testing.F) {
	create := gittest.Create("refs/heads/main", object.SHA1.EmptyTree())
	f.Add(append(gittest.Packets("shallow "+zero.String(), create+"\x00push-options", create), gittest.Packets("option")...))
	f.Add(gittest.Packets("push-cert\x00atomic", "nonce 1\n\n"+create+"\n-----BEGIN SSH SIGNATURE-----\n", "push-cert-end\n"))
	accepted := requestLimits{Limits: limits.Default(), pushOptions: true}
	accepted.Commands, accepted.PushOptions = 3, 2
	f.Fuzz(func(t *testing.T, data []byte) {
		r, err := readRequest(t.Context(), bytes.NewReader(data), object.SHA1, accepted)
		if len(r.commands) > 3 || len(r.options) > 2 {
			t.Fatalf("over the limits: %+v", r)
		}
		if err != nil {
			return
		}
		for _, u := range r.commands {
			if again, _, err := ParseCommand([]byte(move(string(u.Ref), u.Old, u.New)), object.SHA1); err != nil || again != u {
				t.Fatalf("%+v reads back as %+v, %v", u, again, err)
			}
		}
	})
}

func FuzzCertificate(f *testing.F) {
	f.Add([]byte("certificate version 0.1\nnonce 1-ab\npush-option x\n\ncommand\n-----BEGIN PGP SIGNATURE-----\nx\n"))
	f.Fuzz(func(t *testing.T, text []byte) {
		c, err := parseCertificate(text)
		if err != nil {
			return
		}
		if signed := slices.Concat(c.header, []byte("\n\n"), c.commands); !bytes.Equal(signed, c.payload) || !bytes.Equal(append(signed, c.signature...), text) {
			t.Fatalf("parts of %q lie outside what is signed", text)
		}
		if nonce := c.value("nonce"); !bytes.Contains(c.header, []byte(nonce)) {
			t.Fatalf("nonce %q is not in the header", nonce)
		}
	})
}

func BenchmarkSmallPush(b *testing.B) {
	f := newFixture(b, "")
	for b.Loop() {
		next, pack := commitOn(f.main)
		f.expect(f.push("", pack, move("refs/heads/main", f.main, next)), "ok refs/heads/main")
		f.main = next
	}
}

func BenchmarkManyRefs(b *testing.B) {
	f := newFixture(b, "")
	round := 0
	b.Run("create 10000", func(b *testing.B) {
		for b.Loop() {
			round++
			commands := make([]string, 10_000)
			for i := range commands {
				commands[i] = gittest.Create(fmt.Sprintf("refs/tags/%d/%d", round, i), f.main)
			}
			if got := f.push("", packOf(nil), commands...); got.messages != "" {
				b.Fatal(got.messages)
			}
		}
	})
	b.Run("advertise", func(b *testing.B) {
		for b.Loop() {
			must(b, Advertise(b.Context(), f.repo, io.Discard, f.opts))
		}
		b.ReportMetric(float64(b.Elapsed())/float64(b.N*(round*10_000+1)), "ns/ref")
	})
}
