package crashtest

import (
	"maps"
	"strings"
	"testing"

	"packd/internal/git/refs"
	"packd/internal/host"
	"packd/internal/testkit/faultfs"
	"packd/internal/testkit/gittest"
)

const (
	main  = "refs/heads/main"
	topic = "refs/heads/team/topic"
	later = "refs/heads/later"
)

// pushCase is a push from one set of refs to another.
type pushCase struct {
	*world
	before, after tips
	request       []byte
}

func TestPush(t *testing.T) {
	t.Parallel()
	for name, describe := range map[string]func(*testing.T, *world) pushCase{
		"first": func(t *testing.T, w *world) pushCase {
			return w.pushOnto(t, nil, tips{"refs/heads/trunk": w.commits[1]}, "")
		},
		"update": func(t *testing.T, w *world) pushCase {
			return w.pushOnto(t, tips{main: w.commits[0]}, tips{main: w.commits[2]}, "")
		},
		"atomic": func(t *testing.T, w *world) pushCase {
			return w.pushOnto(t, tips{main: w.commits[0], topic: w.commits[1]}, tips{main: w.commits[2], "refs/tags/v1": w.tag}, "atomic")
		},
		"delete": func(t *testing.T, w *world) pushCase {
			c := w.pushOnto(t, tips{main: w.commits[0], topic: w.commits[1]}, tips{main: w.commits[0]}, "")
			w.client.Git("--git-dir="+gitDir(w.template), "pack-refs", "--all", "--no-prune")
			return c
		},
		"certified": func(t *testing.T, w *world) pushCase { // the certificate lands as a loose object
			c := w.pushOnto(t, tips{main: w.commits[0]}, tips{main: w.commits[2]}, "")
			_, pack, _ := strings.Cut(string(c.request), "PACK")
			certificate := "certificate version 0.1\n\n" + w.commits[0] + " " + w.commits[2] + " " + main + "\n"
			c.request = append(gittest.Packets("push-cert\x00report-status side-band-64k", certificate, "push-cert-end\n"), "PACK"+pack...)
			return c
		},
		"shallow": func(t *testing.T, w *world) pushCase {
			c := w.pushOnto(t, tips{main: w.commits[0]}, tips{main: w.commits[3]}, "")
			w.client.Git("--git-dir="+gitDir(w.template), "config", "receive.shallowUpdate", "true")
			commands, _, _ := strings.Cut(string(c.request), "PACK")
			objects := w.client.Pipe(nil, "rev-list", "--objects", "--no-walk", w.commits[3])
			c.request = append([]byte(packet("shallow "+w.commits[3])+commands), w.client.Pipe(objects, "pack-objects", "--stdout", "-q")...)
			return c
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := describe(t, newWorld(t))
			explore(t, faultfs.Scenario{Template: c.template, Run: c.run, Check: c.check})
		})
	}
}

func explore(t *testing.T, scenario faultfs.Scenario) {
	scenario.Brief = !gittest.Long()
	if gittest.Long() {
		scenario.Draws = 10
	}
	t.Logf("%d states after a crash, %d runs with a failure", scenario.Crashes(t), scenario.Failures(t))
}

func (w *world) pushOnto(t *testing.T, before, after tips, capabilities string) pushCase {
	if before != nil {
		s := w.start(t, w.template, unsynced{})
		s.push(w.request(nil, before, ""))
		s.Close()
	}
	return pushCase{w, before, after, w.request(before, after, capabilities)}
}

func (c pushCase) run(t *testing.T, dir string, fsys *faultfs.FS, acknowledge func()) {
	s := c.start(t, dir, fsys)
	defer s.Close()
	reply := answer{acknowledge: acknowledge}
	err := s.call(host.ReceivePack, host.Exchange, c.request, &reply)
	now := s.clone() // while storage still fails
	c.judge(t, now, reply.ok())
	if reply.ok() {
		return
	}
	told := reply.String()
	if host.IsRefusal(err) {
		told = host.Explain(t.Context(), err)
	}
	if uncertain := strings.Contains(told, refs.ErrUncertain.Error()); !uncertain && !maps.Equal(now, c.before) {
		t.Errorf("the push was refused with %q, but the refs are %v", told, now)
	} else if !uncertain && !strings.Contains(told, "no space left on device") && !strings.Contains(told, "input/output error") || strings.Contains(told, dir) {
		t.Errorf("the refusal should name the cause, and no path: %q, %v", told, err)
	}
	fsys.ClearFault()
	if maps.Equal(s.clone(), c.before) {
		s.push(c.request) // no restart is needed
		acknowledge()
	}
}

func (c pushCase) judge(t *testing.T, now tips, acknowledged bool) {
	t.Helper()
	if !maps.Equal(now, c.after) && (acknowledged || !maps.Equal(now, c.before)) {
		t.Fatalf("the refs are %v on the way from %v to %v; acknowledged: %t", now, c.before, c.after, acknowledged)
	}
}

func (c pushCase) check(t *testing.T, dir string, acknowledged bool) {
	c.fsck(t, dir) // before packd has had a chance to mend anything
	s := c.start(t, dir, unsynced{})
	defer s.Close()
	now := s.clone()
	c.judge(t, now, acknowledged)
	if c.before == nil && now != nil && len(now) == 0 {
		t.Error("a first push that did not land left its repository")
	}
	if !maps.Equal(now, c.after) {
		s.push(c.request)
	}
	s.push(c.laterRequest())
	if now = s.clone(); now[later] == "" {
		t.Errorf("after another push the refs are %v", now)
	}
	s.expectTidy()
}

// laterRequest creates a branch at a commit that the case has pushed, with an empty pack.
func (c pushCase) laterRequest() []byte {
	const emptyPack = "PACK\x00\x00\x00\x02\x00\x00\x00\x00\x02\x9d\x08\x82\x3b\xd8\xa8\xea\xb5\x10\xad\x6a\xc7\x5c\x82\x3c\xfd\x3e\xd3\x1e"
	id := c.after[main] + c.after["refs/heads/trunk"]
	return []byte(packet(strings.Repeat("0", len(id))+" "+id+" "+later+"\x00report-status") + "0000" + emptyPack)
}
