package e2e

import (
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"packd/internal/testkit/enginetest"
	"packd/internal/testkit/gittest"
	"packd/internal/testkit/nostrtest"
)

// openFixture unpacks what the release wrote: "data", "backup" or "cluster". It runs no packd yet.
func openFixture(t *testing.T, name string) *fixtureServer {
	if name != "cluster" {
		s := newFixtureServer(t, nil)
		s.fixtureFacts = decodeJSON[fixtureFacts](t, readText(t, filepath.Join(releasedDir, "data.json")))
		unpackFixture(t, name, s.Data)
		return s
	}
	space, dir := enginetest.New(t), t.TempDir()
	s := newFixtureServer(t, &space)
	s.fixtureFacts = decodeJSON[fixtureFacts](t, readText(t, filepath.Join(releasedDir, "cluster.json")))
	unpackFixture(t, name, dir)
	must(t, space.Exec(readText(t, filepath.Join(dir, "database.sql"))))
	must(t, os.CopyFS(space.BucketDir, os.DirFS(filepath.Join(dir, "bucket"))))
	must(t, os.Rename(filepath.Join(dir, "cache"), filepath.Join(s.Data, "cache")))
	s.configure(fixtureConfig + s.cluster.TOML())
	return s
}

func TestReleasedDataOpens(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"data", "backup", "cluster"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := openFixture(t, name)
			s.serve()
			s.expectAsReleased()
			s.useFurther()

			before := s.show()
			s.halt()
			if s.cluster != nil {
				s.wipe() // so far the node has had the release's cache
			}
			s.serve()
			expectFields(t, "after a restart", s.show(), before)
			s.expectSoundRepos()
			s.separateNamesakes()
		})
	}
}

// expectAsReleased compares the running server with the release.
func (s *fixtureServer) expectAsReleased() {
	s.t.Helper()
	if len(s.Shown) == 0 {
		s.t.Fatal("the fixture has no expectations")
	}
	expectFields(s.t, "shown", s.show(), s.Shown)
	var message any
	awaitTrue(s.t, "the pending webhook has come", func() bool {
		message, _ = s.webhooks.Load(s.Webhook["id"])
		return message != nil
	})
	expectFields(s.t, "webhook", message, s.Webhook)
}

// expectSoundRepos has stock Git check a clone of each repository, and the repository itself.
func (s *fixtureServer) expectSoundRepos() {
	git := gittest.At(s.t, s.t.TempDir())
	for i, repo := range s.Repos {
		git.Git("-c", "transfer.fsckObjects=true", "clone", "--quiet", "--mirror", "--template=", s.as("admin", repo), fmt.Sprint(i))
		if s.cluster == nil {
			git.Git("-C", s.repoDir(repo), "fsck", "--full", "--no-dangling")
		}
	}
}

// useFurther goes on where the release's users left off.
func (s *fixtureServer) useFurther() {
	app := s.clone("ssh://alice/team/app")
	if got := readText(s.t, filepath.Join(app.Dir, "cover.bin")); got != coverContent {
		s.t.Errorf("cover.bin holds %q", got)
	}
	s.pushFurther(app)
	s.proposeFurther(app)
	s.lockFurther()
	s.publishFurther()
	s.reusePath()
}

func (s *fixtureServer) pushFurther(app *gittest.Repo) {
	const content = "the back cover\n"
	app.Commit("back.bin", content)
	s.push(app, "server hook: team/app", "--signed", "origin", "main")
	if serial := s.lastSerial(); serial <= s.LastSerial {
		s.t.Errorf("the push log gave out serial %d, though it had come to %d", serial, s.LastSerial)
	}
	s.lfs("carol", "team/app", "GET", "objects/"+lfsID(content), "").expect(s.t, http.StatusOK, content)
	s.lfs("dave", "team/app", "GET", "objects/"+lfsID(content), "").expect(s.t, http.StatusNotFound, "")
	s.push(app, "own hook", "--no-verify", s.as("bob", "team/app"), "main:refs/heads/more")
	s.pushRefused(app, "non-fast-forward", "--force", "origin", "main~:main")
	s.pushRefused(app, "no write access", "--no-verify", s.as("carol", "team/app"), "main:refs/heads/carols")
}

// proposeFurther skips the hook of git-lfs, which asks for write access.
func (s *fixtureServer) proposeFurther(app *gittest.Repo) {
	app.Git("fetch", "origin", "refs/changes/3/head")
	app.Git("checkout", "FETCH_HEAD")
	app.Commit("proposal", "better")
	s.pushRefused(app, "not your change", "--no-verify", s.as("bob", "team/app"), "HEAD:refs/changes/1/head")
	s.push(app, "Updated change 1", "--no-verify", s.as("carol", "team/app"), "HEAD:refs/for/main/fix")
	s.push(app, "Updated change 2", "--no-verify", s.as("bob", "team/app"), "HEAD:refs/for/main/fix")
	s.push(app, "Opened change 5", "--no-verify", s.as("alice", "team/app"), "HEAD:refs/for/main/fix")
}

func (s *fixtureServer) lockFurther() {
	if id := s.lock("bob", "team/app", "back.bin"); id <= s.LastLock {
		s.t.Errorf("a new lock has id %d, though they had come to %d", id, s.LastLock)
	}
	s.lfs("bob", "team/app", "POST", "locks", `{"path":"cover.bin"}`).expect(s.t, http.StatusConflict, "alice")
	orphan := decodeJSON[struct{ Locks []struct{ ID string } }](s.t, s.lfs("bob", "team/app", "GET", "locks?path=orphan.bin", "").body).Locks
	if len(orphan) != 1 {
		s.t.Fatalf("the removed user has the locks %v", orphan)
	}
	unlock := "locks/" + orphan[0].ID + "/unlock"
	s.lfs("bob", "team/app", "POST", unlock, `{"force":true}`).expect(s.t, http.StatusForbidden, "erin")
	s.lfs("alice", "team/app", "POST", unlock, `{"force":true}`).expect(s.t, http.StatusOK, "orphan.bin")
}

func (s *fixtureServer) publishFurther() {
	work := s.clone(s.as("", graspRepo))
	state, issue := graspState(fixtureTime+2, work.Commit("more", "1")), graspIssue("Now it does.")
	s.pushRefused(work, "but the state has", "origin", "main")
	s.publish(state)
	s.push(work, "main -> main", "origin", "main")
	s.publish(issue)
	if relay := nostrtest.Dial(s.t, s.URL); !relay.Serves(state) || !relay.Serves(issue) {
		s.t.Error("a new event is not served")
	}
}

// reusePath checks that a new repository inherits nothing from an old one that has moved away.
func (s *fixtureServer) reusePath() {
	s.lock("bob", "bob/notes", "held.bin")
	s.packd("repo", "rename", "bob/notes", "bob/old")
	s.packd("repo", "create", "bob/notes")
	s.lfs("bob", "bob/old", "GET", "objects/"+lfsID(coverContent), "").expect(s.t, http.StatusOK, coverContent)
	s.lfs("bob", "bob/notes", "GET", "locks", "").expect(s.t, http.StatusNotFound, "")
	s.lfs("admin", "bob/notes", "GET", "locks", "").expect(s.t, http.StatusOK, `"locks":[]`)
	s.lfs("admin", "bob/old", "GET", "locks", "").expect(s.t, http.StatusOK, "held.bin")
	if content, log := s.lfsContent("bob/notes"), s.packd("log", "bob/notes"); len(content) > 0 || log != "" {
		s.t.Errorf("a new repository at the old path has the LFS content %q and the log %q", content, log)
	}
}

// separateNamesakes renames one of the two paths that differ only in case. Each keeps its own records.
func (s *fixtureServer) separateNamesakes() {
	s.packd("repo", "rename", "team/App", "team/moved")
	s.lfs("dave", "team/moved", "GET", "objects/"+lfsID(modelContent), "").expect(s.t, http.StatusOK, modelContent)
	s.lfs("dave", "team/moved", "GET", "locks", "").expect(s.t, http.StatusOK, "cover.bin")
	s.lfs("carol", "team/app", "GET", "locks", "").expect(s.t, http.StatusOK, "cover.bin")
	s.lfs("carol", "team/moved", "GET", "locks", "").expect(s.t, http.StatusNotFound, "")
	if log := s.packd("log", "team/moved"); !strings.Contains(log, "by dave") || strings.Contains(log, "by alice") {
		s.t.Errorf("the log of the renamed repository is %q", log)
	}
}
