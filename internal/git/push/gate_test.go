package push

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/testkit/gittest"
)

func TestObjectsAreSeenOnlyByInspectUntilTheyLand(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "")
	next, pack := commitOn(f.main)
	var seen []string
	look := func(p *gate.Push) {
		seen = append(seen, fmt.Sprint(p.View.Has(next), f.view().Has(next), p.Current("refs/heads/main") == next))
	}
	f.opts.Gate = funcGate{
		authorize: func(p *gate.Push) error { look(p); return nil },
		inspect: func(p *gate.Push) error {
			look(p)
			p.BeforeRefs = append(p.BeforeRefs, func(context.Context) error { look(p); return nil })
			return nil
		},
		landed: look,
	}
	f.expect(f.push("", pack, move("refs/heads/main", f.main, next)), "ok refs/heads/main")
	if want := []string{"false false false", "true false false", "true true false", "true true true"}; !slices.Equal(seen, want) {
		t.Errorf("gate has it, others have it, ref moved: %q, want %q", seen, want)
	}
}

func TestOnlyAcceptedCommandsBringObjects(t *testing.T) {
	t.Parallel()
	refuseSecond := func(p *gate.Push) error {
		p.Commands[1].Refuse("no", "Ask first.")
		return nil
	}
	for name, g := range map[string]funcGate{"authorize": {authorize: refuseSecond}, "inspect": {inspect: refuseSecond}} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, "")
			f.opts.Gate = g
			objects := gittest.Objects{}
			good, bad := addCommit(objects, "good", f.main), addCommit(objects, "bad", f.main)
			commands := []string{gittest.Create("refs/heads/good", good), gittest.Create("refs/heads/bad", bad)}

			f.expect(f.push("atomic", packOf(objects), commands...), "ng refs/heads/good atomic push failure", "ng refs/heads/bad no")
			if f.view().Has(good) {
				t.Error("a failed atomic push left objects")
			}
			got := f.push("", packOf(objects), commands...)
			f.expect(got, "ok refs/heads/good", "ng refs/heads/bad no")
			if got.messages != "error: refs/heads/bad: no\nhint: Ask first.\n" || f.view().Has(bad) {
				t.Errorf("messages %q; refused commit stored: %v", got.messages, f.view().Has(bad))
			}
			gittest.At(t, f.repo.Dir()).Fsck()
		})
	}
}

func TestAGatesOutageIsNamed(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "")
	f.opts.Gate = funcGate{inspect: func(*gate.Push) error { return errors.New("dial db.internal: refused") }}
	f.opts.PublicReason = func(error) (string, bool) { return "the database is unavailable", true }
	f.expect(f.push("", packOf(nil), gittest.Create("refs/heads/new", f.main)), "ng refs/heads/new the database is unavailable")
}

func TestAGatesFailureIsLoggedAndNotShown(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "")
	var log bytes.Buffer
	var outcome *gate.Push
	f.opts.Log = slog.New(slog.NewTextHandler(&log, nil))
	f.opts.Gate = gate.Chain{
		funcGate{inspect: func(*gate.Push) error { return errors.New("password=hunter2") }},
		funcGate{inspect: func(*gate.Push) error { panic("asked after a refusal") }, landed: func(p *gate.Push) { outcome = p }},
	}
	got := f.push("", packOf(nil), gittest.Create("refs/heads/new", f.main))
	f.expect(got, "ng refs/heads/new internal server error")
	id := string(outcome.ID)
	if strings.Contains(got.messages, "hunter2") || !strings.Contains(got.messages, id) || !strings.Contains(log.String(), "hunter2") || !strings.Contains(log.String(), id) {
		t.Errorf("shown %q, logged %q", got.messages, &log)
	}
}

func TestTheFailedStepIsLoggedAndNotShown(t *testing.T) {
	t.Parallel()
	for _, gitDefaults := range []bool{false, true} {
		f := newFixture(t, "")
		var log bytes.Buffer
		f.opts.Log = slog.New(slog.NewTextHandler(&log, nil))
		f.opts.GitDefaults = gitDefaults
		f.opts.Gate = funcGate{inspect: func(*gate.Push) error {
			return os.WriteFile(filepath.Join(f.repo.Dir(), "packed-refs"), []byte("damaged\n"), 0o666)
		}}
		got := f.push("", packOf(nil), gittest.Create("refs/heads/new", f.main))
		f.expect(got, "ng refs/heads/new failed to update ref")
		if !strings.Contains(got.messages, "hint: packed-refs is damaged") ||
			!strings.Contains(log.String(), "update the ref refs/heads/new: packed-refs is damaged") {
			t.Errorf("shown %q, logged %q", got.messages, &log)
		}
	}
}

func TestAPanickingGateLeavesNoQuarantine(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "")
	f.opts.Gate = funcGate{inspect: func(*gate.Push) error { panic("bug") }}
	defer func() {
		left, _ := filepath.Glob(filepath.Join(f.repo.Dir(), "objects", "tmp_objdir-*"))
		if cause := recover(); cause != "bug" || len(left) > 0 {
			t.Errorf("panic %v left %q", cause, left)
		}
	}()
	next, pack := commitOn(f.main)
	f.push("", pack, gittest.Create("refs/heads/new", next))
}

func TestRedirectIsReportedInVersionTwoOnly(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "[transfer]\nhideRefs = refs/changes\n")
	f.opts.Gate = funcGate{authorize: func(p *gate.Push) error {
		p.Commands[0].Redirect("refs/changes/1/head", p.Current("refs/changes/1/head"))
		return nil
	}}
	f.expect(f.push("", packOf(nil), gittest.Create("refs/for/main", f.main)),
		"ok refs/for/main", "option refname refs/changes/1/head", "option old-oid "+zero.String())
	next, pack := commitOn(f.main)
	f.expect(f.send(gittest.PushCommands("report-status side-band-64k", gittest.Create("refs/for/main", next)), pack), "ok refs/for/main")
	f.expectRef("refs/changes/1/head", next)
	f.expectRef("refs/for/main", zero)
}

func TestARefMovesOnlyFromTheIDNamed(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "")
	f.expect(f.push("", packOf(nil), gittest.Create("refs/tags/v1", f.main)), "ok refs/tags/v1")
	unknown, pack := commitOn(f.main)
	f.expect(f.push("", nil, move("refs/tags/v1", zero, zero)), "ng refs/tags/v1 reference already exists")
	f.expect(f.push("", nil, move("refs/tags/v1", unknown, zero)), "ng refs/tags/v1 incorrect old value provided")
	f.expect(f.push("", pack, move("refs/tags/v2", f.main, unknown)), "ng refs/tags/v2 reference does not exist")
	f.expectRef("refs/tags/v1", f.main)
}

func TestLosingARace(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		idempotent   bool
		capabilities string
		want         []string
	}{
		{false, "", []string{"ng refs/heads/a reference already exists", "ok refs/heads/b"}},
		{false, "atomic", []string{"ng refs/heads/a atomic transaction failed: reference already exists", "ng refs/heads/b atomic transaction failed"}},
		{true, "", []string{"ok refs/heads/a", "ok refs/heads/b"}},
		{true, "atomic", []string{"ok refs/heads/a", "ok refs/heads/b"}},
	} {
		f := newFixture(t, "")
		next, pack := commitOn(f.main)
		f.opts.Gate = funcGate{inspect: func(p *gate.Push) error {
			p.Idempotent = c.idempotent
			other := Change{Updates: []gate.Update{{Ref: "refs/heads/a", Old: zero, New: next}}, Pack: bytes.NewReader(pack)}
			_, err := Apply(t.Context(), f.repo, other, Options{})
			return err
		}}
		f.expect(f.push(c.capabilities, pack, gittest.Create("refs/heads/a", next), gittest.Create("refs/heads/b", next)), c.want...)
		if _, exists := f.view().Refs.Get("refs/heads/b"); exists != strings.HasPrefix(c.want[1], "ok") {
			t.Errorf("%+v: b exists: %v", c, exists)
		}
		gittest.At(t, f.repo.Dir()).Fsck()
	}
}

func TestWhatGatesMayAskFor(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "")
	next, pack := commitOn(f.main)
	ask := func(request func(*gate.Push)) {
		f.opts.Gate = funcGate{authorize: func(p *gate.Push) error { request(p); return nil }}
	}

	ask(func(p *gate.Push) { p.Commands[0].AlreadyTrue() })
	f.expect(f.push("", pack, move("refs/heads/main", next, f.main)), "ok refs/heads/main")

	ask(func(p *gate.Push) { p.LimitPack(100, "Log in."); p.LimitPack(1000, "Pay."); p.Fatal = true })
	got := f.push("", pack, gittest.Create("refs/heads/new", next))
	f.expect(got, "ng refs/heads/new the pack exceeds the limit of 100 bytes")
	if !strings.Contains(got.messages, "hint: Log in.") || !strings.Contains(got.dead, "100 bytes") {
		t.Errorf("got %+v", got)
	}

	ask(func(p *gate.Push) {
		p.Watchers = append(p.Watchers, func(_ context.Context, state refs.State, _ []refs.Update) error {
			return &gate.Refusal{Reason: "stopped while " + string(state)}
		})
	})
	f.expect(f.push("", packOf(nil), gittest.Create("refs/heads/new", f.main)), "ng refs/heads/new stopped while preparing")

	ask(func(p *gate.Push) { p.OwnsHead = true })
	f.expect(f.push("", nil, move("refs/heads/main", f.main, zero)), "ok refs/heads/main")
}

func TestApplyChecksLikeAPush(t *testing.T) {
	t.Parallel()
	f := newFixture(t, "[receive]\ndenyDeletes\n")
	absent, _ := commitOn(f.main)
	p, err := Apply(t.Context(), f.repo, Change{Updates: []gate.Update{
		{Ref: "refs/heads/main", Old: f.main, New: zero},
		{Ref: "refs/heads/absent", Old: zero, New: absent},
		{Ref: "refs/heads/copy", Old: zero, New: f.main},
	}}, Options{})
	must(t, err)
	if p.Commands[0].Refusal().Reason != "deletion prohibited" || p.Commands[1].Refusal().Reason != "missing necessary objects" ||
		!slices.Equal(p.Updates(), []gate.Update{p.Commands[2].Update}) {
		t.Errorf("wrong verdicts: %s", advice(p.Commands))
	}
	f.expectRef("refs/heads/copy", f.main)
}

func TestAdviceIsSharedCappedAndHarmless(t *testing.T) {
	t.Parallel()
	var commands []*gate.Command
	for i := range 1000 {
		c := gate.NewCommand(gate.Update{Ref: refs.Name(fmt.Sprint("refs/heads/", i)), Old: zero, New: object.SHA1.EmptyTree()})
		c.Refuse("two\nlines", fmt.Sprint("\x1b[2Jadvice ", max(i, 499)))
		commands = append(commands, c)
	}
	text := advice(commands)
	if !strings.HasPrefix(text, "error: refs/heads/0 and 499 more: two; lines\n") || strings.Count(text, "hint: ") != maxAdvice || strings.Contains(text, "\x1b") {
		t.Errorf("got %q", text)
	}
}
