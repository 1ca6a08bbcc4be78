package crashtest

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"testing"
	"time"

	"packd/internal/git/maintain"
	"packd/internal/store"
	"packd/internal/testkit/faultfs"
)

// maintenanceCase is a run over a repository with several packs, loose refs, a loose object,
// Git's own indexes, and a commit that no ref reaches any more.
type maintenanceCase struct {
	*world
	options maintain.Options
	refs    tips
}

func TestMaintenance(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]maintain.Options{"routine": {}, "prune-now": {Full: true, PruneNow: true}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t)
			c := maintenanceCase{w, options, tips{main: w.commits[1], topic: w.commits[0]}}
			s := w.start(t, w.template, unsynced{})
			s.push(w.request(nil, tips{topic: w.commits[0]}, ""))
			s.push(w.request(tips{topic: w.commits[0]}, tips{topic: w.commits[0], main: w.commits[2]}, ""))
			s.Close()
			server := "--git-dir=" + gitDir(w.template)
			w.client.Git(server, "commit-graph", "write", "--reachable")
			w.client.Git(server, "multi-pack-index", "write")
			w.client.Git(server, "update-ref", main, w.commits[1])
			w.client.Pipe([]byte("loose"), server, "hash-object", "-w", "--stdin")
			explore(t, faultfs.Scenario{Template: w.template, Run: c.run, Check: c.check})
		})
	}
}

func (s *server) maintain(options maintain.Options) error {
	r, err := store.Open(s.t.Context(), s.Store, repoPath)
	must(s.t, err)
	defer r.Close()
	return maintain.Run(s.t.Context(), r.Repo, options)
}

func (c maintenanceCase) run(t *testing.T, dir string, fsys *faultfs.FS, acknowledge func()) {
	s := c.start(t, dir, fsys)
	defer s.Close()
	if s.maintain(c.options) == nil {
		acknowledge()
	}
	if now := s.clone(); !maps.Equal(now, c.refs) { // while storage still fails
		t.Errorf("the refs are %v, want %v", now, c.refs)
	}
}

func (c maintenanceCase) keepsAbandonedCommit(dir string) bool {
	_, err := c.client.Try("--git-dir="+gitDir(dir), "rev-list", "--objects", c.commits[2])
	return err == nil
}

func (c maintenanceCase) check(t *testing.T, dir string, acknowledged bool) {
	c.fsck(t, dir)
	if (acknowledged || !c.options.PruneNow) && c.keepsAbandonedCommit(dir) == c.options.PruneNow {
		t.Errorf("the abandoned commit is kept: %t", c.options.PruneNow)
	}
	s := c.start(t, dir, unsynced{})
	defer s.Close()
	age(t, dir, 2*time.Hour) // halves of packs are not touched while another program may be writing them
	must(t, s.maintain(c.options))
	if now := s.clone(); !maps.Equal(now, c.refs) {
		t.Errorf("the refs are %v, want %v", now, c.refs)
	}
	s.expectTidy()
}

func age(t *testing.T, dir string, by time.Duration) {
	then := time.Now().Add(-by)
	must(t, filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error { return os.Chtimes(path, then, then) }))
}
