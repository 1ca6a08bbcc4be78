package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/armor"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"packd/internal/nostr"
	"packd/internal/testkit/enginetest"
	"packd/internal/testkit/gittest"
	"packd/internal/testkit/nostrtest"
)

// fixtureTime dates the fixtures' Nostr events.
const fixtureTime nostr.Time = 1_700_000_000

const deletedRepo = "gone/app"

// The fixtures' LFS content.
const (
	coverContent   = "the cover\n"
	modelContent   = "the model\n"
	deletedContent = "of a deleted repository\n"
)

func needWriting(t *testing.T) {
	if os.Getenv("PACKD_WRITE_RELEASED") == "" || os.Getenv("PACKD_BIN") == "" {
		t.Skip("only scripts/released-fixtures runs this")
	}
}

func TestWriteReleasedData(t *testing.T) {
	needWriting(t)
	s := newFixtureServer(t, nil)
	s.configure(fixtureConfig)
	s.fill()
	backup := t.TempDir()
	s.packd("backup", backup)
	s.halt()
	writeArchive(t, s.Data, filepath.Join(releasedDir, "data.tar.gz"))
	writeArchive(t, backup, filepath.Join(releasedDir, "backup.tar.gz"))
	s.record("data")
}

func TestWriteReleasedCluster(t *testing.T) {
	needWriting(t)
	space := enginetest.New(t)
	s := newFixtureServer(t, &space)
	s.configure(fixtureConfig + s.cluster.TOML())
	s.fill()
	s.halt()
	dump, err := space.Dump()
	must(t, err)
	dir := t.TempDir()
	putFile(t, filepath.Join(dir, "database.sql"), dump, 0o644)
	must(t, os.CopyFS(filepath.Join(dir, "bucket"), os.DirFS(space.BucketDir)))
	must(t, os.RemoveAll(filepath.Join(dir, "bucket", ".sgwtmp"))) // the gateway's own
	must(t, os.CopyFS(filepath.Join(dir, "cache"), os.DirFS(filepath.Join(s.Data, "cache"))))
	writeArchive(t, dir, filepath.Join(releasedDir, "cluster.tar.gz"))
	s.record("cluster")
}

// record saves what the server shows of the data that has just been archived.
func (s *fixtureServer) record(name string) {
	s.serve()
	s.Shown = s.show()
	text, err := json.MarshalIndent(s.fixtureFacts, "", "\t")
	must(s.t, err)
	putFile(s.t, filepath.Join(releasedDir, name+".json"), string(text)+"\n", 0o644)
}

// fill makes every kind of record, as users would, and leaves the server running.
func (s *fixtureServer) fill() {
	s.webhooksDown.Store(true)
	s.fillUsers()
	s.fillRepos()
	s.fillHooks()
	s.serve()
	app := s.fillApp()
	s.fillOtherHistories()
	s.fillChanges()
	s.fillGrasp()
	if s.cluster == nil {
		s.fillByHand()
	}
	s.fillLocks()
	s.push(app, "new tag", "origin", "v1")
	awaitTrue(s.t, "the webhook has been refused", func() bool {
		for _, message := range s.webhooks.Range {
			s.Webhook = message.(map[string]any)
		}
		return s.Webhook != nil
	})

	// The highest serial goes with its repository, and must still not be given out again.
	s.push(s.newHistory("removed"), "new branch", s.as("alice", "alice/removed"), "main")
	s.LastSerial = s.lastSerial()
	s.packd("repo", "remove", "alice/removed")
	s.packd("user", "remove", "erin")
	for _, repo := range decodeJSON[[]struct{ Path string }](s.t, s.packd("repo", "list", "--json")) {
		s.Repos = append(s.Repos, repo.Path)
	}
}

func (s *fixtureServer) fillUsers() {
	s.Tokens = map[string]string{
		"admin": s.packd("user", "add", "admin", "--admin"),
		"alice": s.packd("user", "add", "alice", "--ssh-key", s.sshKey()+".pub", "--label", "laptop"),
		"bob":   s.packd("user", "add", "bob", "--gpg-key", writeOpenPGPKey(s.t)),
		"carol": s.packd("user", "add", "carol", "--expires", "36500d"),
		"dave":  s.packd("user", "add", "dave"),
		"erin":  s.packd("user", "add", "erin"),
	}
	s.Tokens["bob second"] = s.packd("user", "token", "add", "bob", "--label", "büro")
	s.Tokens["bob expired"] = s.packd("user", "token", "add", "bob", "--expires", "1s")
	s.Tokens["bob revoked"] = s.packd("user", "token", "add", "bob")
	s.packd("user", "token", "revoke", s.Tokens["bob revoked"])
	time.Sleep(2 * time.Second) // until the one has expired
}

func writeOpenPGPKey(t testing.TB) (path string) {
	entity, err := openpgp.NewEntity("Bob", "", "bob@example.org", &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA})
	must(t, err)
	var text bytes.Buffer
	armored, err := armor.Encode(&text, openpgp.PublicKeyType, nil)
	must(t, err)
	must(t, entity.Serialize(armored))
	must(t, armored.Close())
	path = filepath.Join(t.TempDir(), "bob.asc")
	putFile(t, path, text.String(), 0o644)
	return path
}

func (s *fixtureServer) fillRepos() {
	for _, command := range [][]string{
		{"create", "team/app"},
		{"set", "team/app", "--refs-for"},
		{"grant", "team/app", "alice", "admin"},
		{"grant", "team/app", "bob", "write"},
		{"grant", "team/app", "carol", "read"},
		{"grant", "team/app", "erin", "write"},
		{"create", "team/App"},
		{"grant", "team/App", "dave", "write"},
		{"create", "team/a*"}, // as a pattern, it would match team/app
		{"grant", "team/a*", "dave", "admin"},
		{"create", "team/[a]p_"},
		{"grant", "team/[a]p_", "carol", "write"},
		{"create", "équipe/日本語"},
		{"grant", "équipe/日本語", "bob", "read"},
		{"create", "open/wiki", "--public"},
		{"set", "open/wiki", "--git-push"},
		{"create", "open/sha256", "--public", "--object-format", "sha256"},
		{"create", "empty"},
		{"grant", "empty", "dave", "read"},
		{"create", "unused"},
	} {
		s.packd(append([]string{"repo"}, command...)...)
	}
}

// fillHooks gives all repositories a hook, and team/app a hook and a Git setting.
func (s *fixtureServer) fillHooks() {
	const everywhere, own = "#!/bin/sh\necho \"server hook: $PACKD_REPO\"\n", "#!/bin/sh\necho own hook\n"
	const setting = "[receive]\n\tdenyNonFastForwards = true\n"
	if s.cluster == nil {
		config := filepath.Join(s.repoDir("team/app"), "config")
		putFile(s.t, filepath.Join(s.Data, "hooks/post-receive"), everywhere, 0o755)
		putFile(s.t, filepath.Join(s.repoDir("team/app"), "hooks/pre-receive"), own, 0o755)
		putFile(s.t, config, readText(s.t, config)+setting, 0o644)
		return
	}
	put := func(name, content string, flags ...string) {
		file := filepath.Join(s.t.TempDir(), "file")
		putFile(s.t, file, content, 0o755)
		s.packd(append([]string{"cluster", "put", name, file}, flags...)...)
	}
	put("hooks/post-receive", everywhere)
	put("hooks/pre-receive", own, "--repo", "team/app")
	put("config", s.packd("cluster", "get", "config", "--repo", "team/app")+"\n"+setting, "--repo", "team/app")
}

func (s *fixtureServer) newHistory(readme string, flags ...string) *gittest.Repo {
	r := s.client(gittest.Init(s.t, flags...))
	r.Commit("README.md", "# "+readme+"\n")
	return r
}

func (s *fixtureServer) fillApp() *gittest.Repo {
	app := s.newHistory("app")
	app.Git("remote", "add", "origin", s.remote("alice", "team/app"))
	app.Git("lfs", "install", "--local")
	app.Commit(".gitattributes", "*.bin filter=lfs diff=lfs merge=lfs -text\n")
	app.Commit("cover.bin", coverContent)
	s.push(app, "new branch", "origin", "main")
	app.Commit("src/main.c", "int main(void) {}\n")
	app.Git("tag", "-m", "First", "v1")
	s.push(app, "main -> main", "--signed", "ssh://alice/team/app", "main")
	app.Commit("key.pem", "secret\n")
	s.pushRefused(app, "deny_paths", s.as("bob", "team/app"), "main", "main~:refs/heads/topic")
	s.pushRefused(app, "deny_paths", "origin", "main")
	return app
}

func (s *fixtureServer) fillOtherHistories() {
	for _, push := range [][2]string{
		{"dave", "team/App"}, {"dave", "team/a*"}, {"carol", "team/[a]p_"}, {"admin", "équipe/日本語"}, {"admin", "open/wiki"}, {"bob", "bob/draft"},
	} {
		s.push(s.newHistory(push[1]), "new branch", s.as(push[0], push[1]), "main")
	}
	s.push(s.newHistory("sha256", "--object-format=sha256"), "new branch", s.as("admin", "open/sha256"), "main")
	s.upload("dave", "team/App", modelContent)
	s.upload("bob", "bob/draft", coverContent)
	s.packd("repo", "rename", "bob/draft", "bob/notes")

	refused := s.newHistory("never")
	refused.Commit("key.pem", "secret\n")
	s.pushRefused(refused, "deny_paths", s.as("alice", "alice/never"), "main")
}

// fillChanges leaves changes 1 by carol, 2 by bob and 3 by erin. Change 4 is deleted.
func (s *fixtureServer) fillChanges() {
	work := s.clone(s.remote("carol", "team/app"))
	for i, author := range []string{"carol", "bob", "erin", "alice"} {
		work.Commit("proposal", author)
		s.push(work, fmt.Sprint("Opened change ", i+1), "--no-verify", s.as(author, "team/app"), "HEAD:refs/for/main/fix")
	}
	s.push(work, "deleted", "--no-verify", s.as("alice", "team/app"), ":refs/changes/4/head")
}

func (s *fixtureServer) fillLocks() {
	s.lock("alice", "team/app", "cover.bin")
	s.lock("bob", "team/app", "art/é.bin")
	s.lock("erin", "team/app", "orphan.bin")
	s.lock("dave", "team/App", "cover.bin")
	s.LastLock = s.lock("bob", "team/app", "released.bin")
	s.lfs("bob", "team/app", "POST", fmt.Sprintf("locks/%d/unlock", s.LastLock), "{}").expect(s.t, http.StatusOK, "released.bin")
}

func graspState(at nostr.Time, tip string) *nostr.Event {
	return nostrOwner.Sign(30618, at, "", nostr.Tag{"d", "app"}, nostr.Tag{"refs/heads/main", tip})
}

func graspIssue(text string) *nostr.Event {
	return nostrtest.NewKey("visitor").Sign(1621, fixtureTime+1, text, nostr.Tag{"a", "30617:" + nostrOwner.String() + ":app"})
}

func (s *fixtureServer) fillGrasp() {
	work := s.newHistory("grasp")
	s.publish(nostrOwner.Sign(30617, fixtureTime, "", nostr.Tag{"d", "app"},
		nostr.Tag{"clone", fixtureURL + "/" + graspRepo + ".git"}, nostr.Tag{"relays", "ws://git.packd.test"}))
	s.publish(graspState(fixtureTime, work.Git("rev-parse", "HEAD")))
	s.push(work, "new branch", s.as("", graspRepo), "main")
	s.publish(graspIssue("It does not build."))
}

// fillByHand does what only the operator of a single machine can.
func (s *fixtureServer) fillByHand() {
	repos := gittest.At(s.t, filepath.Join(s.Data, "repos"))
	for _, path := range []string{"copied", "team/fork"} {
		repos.Git("init", "--quiet", "--bare", "--template=", s.repoDir(path))
	}
	s.newHistory("copied").Git("push", s.repoDir("copied"), "main")
	putFile(s.t, filepath.Join(s.repoDir("team/fork"), "objects/info/alternates"), "../../app.git/objects\n", 0o644)
	repos.Git("-C", s.repoDir("team/fork"), "update-ref", "refs/heads/main", repos.Git("-C", s.repoDir("team/app"), "rev-parse", "main~2"))
	s.packd("repo", "grant", "team/fork", "dave", "write")

	s.packd("repo", "create", deletedRepo, "--public")
	s.packd("repo", "grant", deletedRepo, "dave", "write")
	s.push(s.newHistory("gone"), "new branch", s.as("dave", deletedRepo), "main")
	s.upload("dave", deletedRepo, deletedContent)
	s.lock("dave", deletedRepo, "gone.bin")
	must(s.t, os.RemoveAll(s.repoDir(deletedRepo)))
}
