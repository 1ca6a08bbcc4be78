package e2e

import (
	"database/sql"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	_ "modernc.org/sqlite" // registers the driver

	"packd/internal/testkit/gittest"
)

// The kill tests add so many copies of an empty repository, to give a migration work to be killed in.
const (
	copyCount  = 120
	copyPrefix = "copies/"
)

func copyPath(n int) string { return fmt.Sprintf("%s%03d", copyPrefix, n) }

func isCopy(path any) bool { return strings.HasPrefix(fmt.Sprint(path), copyPrefix) }

// copyReader is the one user who may read a copy. Neighbours differ, so that a mix-up shows.
func copyReader(n int) string { return []string{"alice", "bob", "carol"}[n%3] }

// addCopies writes in the released format, so it comes before any packd runs.
func (s *fixtureServer) addCopies() {
	var rows strings.Builder
	for n := range copyCount {
		fmt.Fprintf(&rows, `
			INSERT INTO grants (repo, user_name, role) SELECT '%[1]s', '%[2]s', role FROM grants WHERE repo = 'empty';
			INSERT INTO lfs_locks (repo, path, owner, locked_at) VALUES ('%[1]s', '%[1]s.bin', '%[2]s', 1700000000);`, copyPath(n), copyReader(n))
		if s.cluster == nil {
			must(s.t, os.CopyFS(s.repoDir(copyPath(n)), os.DirFS(s.repoDir("empty"))))
			continue
		}
		fmt.Fprintf(&rows, `
			INSERT INTO cluster_repos (id, path, format) VALUES ('%[1]s', '%[2]s', 'sha1');
			INSERT INTO cluster_refs SELECT '%[1]s', name, id, target, 1 FROM cluster_refs WHERE repo = %[3]s;
			INSERT INTO cluster_settings SELECT '%[1]s', name, content, executable FROM cluster_settings WHERE repo = %[3]s;`,
			copyID(n), copyPath(n), `(SELECT id FROM cluster_repos WHERE path = 'empty')`)
	}
	if s.cluster != nil {
		must(s.t, s.cluster.Exec(rows.String()))
		return
	}
	db, err := sql.Open("sqlite", filepath.Join(s.Data, "packd.db"))
	must(s.t, err)
	_, err = db.Exec("BEGIN;" + rows.String() + "COMMIT")
	must(s.t, err)
	must(s.t, db.Close())
}

// copyID has the form of the release's ids: 26 characters of base32.
func copyID(n int) string {
	return strings.Repeat("a", 23) + strings.Map(func(digit rune) rune { return digit - '0' + 'a' }, fmt.Sprintf("%03d", n))
}

func (s *fixtureServer) expectCopies() {
	s.t.Helper()
	for _, listing := range []string{"list", "grants"} {
		if count := strings.Count(s.packd("repo", listing), copyPrefix); count != copyCount {
			s.t.Errorf("repo %s has %d of the %d copies", listing, count, copyCount)
		}
	}
	for n := range copyCount {
		s.lfs(copyReader(n), copyPath(n), "GET", "locks", "").expect(s.t, http.StatusOK, copyPath(n)+".bin")
		s.lfs(copyReader(n+1), copyPath(n), "GET", "locks", "").expect(s.t, http.StatusNotFound, "")
	}
}

// killWhen starts the server, or else a command, and kills it as soon as due says so. It also
// ends once the opening is over, and reports whether it came before that.
func (s *fixtureServer) killWhen(server bool, due func() bool) (early bool) {
	s.t.Helper()
	cmd := s.command("repo", "list")
	if server {
		cmd = s.command("serve", "--http", s.Addr, "--ssh", s.sshAddr)
	}
	p, err := spawn(cmd, filepath.Join(s.t.TempDir(), "log"))
	must(s.t, err)
	deadline := time.Now().Add(patience)
	for polls := 1; !p.ended() && time.Now().Before(deadline); polls++ {
		early = due()
		if early || polls%100 == 0 && accepts(s.Addr) {
			break
		}
		time.Sleep(50 * time.Microsecond)
	}
	p.kill()
	if cmd.ProcessState.ExitCode() > 0 || time.Now().After(deadline) {
		s.t.Fatalf("%v failed or hung:\n%s", cmd.Args[1:], p.log())
	}
	return early
}

// killRounds opens a fixture again and again. In each round, kill interrupts the opening several
// times, each further on than the last, and after that everything must be there.
func killRounds(t *testing.T, fixture string, kill func(s *fixtureServer, random *rand.Rand, server bool)) {
	rounds := 2
	if gittest.Long() {
		rounds = 40
	}
	for round := range rounds {
		t.Run(fmt.Sprint("seed ", round), func(t *testing.T) {
			s := openFixture(t, fixture)
			s.addCopies()
			kill(s, rand.New(rand.NewPCG(uint64(round), 1)), round%2 == 0)
			s.serve()
			s.expectAsReleased()
			s.expectCopies()
			if gittest.Long() {
				s.useFurther()
				s.expectSoundRepos()
			}
		})
	}
}

// pickInOrder draws up to count different numbers below limit, and sorts them.
func pickInOrder(random *rand.Rand, count, limit int) []int {
	return slices.Sorted(slices.Values(random.Perm(limit)[:min(count, limit)]))
}

// fileSize is -1 for a missing file.
func fileSize(path string) int64 {
	info, err := os.Stat(path)
	if err != nil {
		return -1
	}
	return info.Size()
}

// repoFiles gives the size of each file of the repositories, by its path in the data directory.
func (s *fixtureServer) repoFiles() map[string]int64 {
	sizes := map[string]int64{}
	must(s.t, fs.WalkDir(os.DirFS(s.Data), "repos", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			sizes[path] = fileSize(filepath.Join(s.Data, path))
		}
		return err
	}))
	return sizes
}

// rehearseOpening tells how long an opening makes the database's log, and the sizes of the
// repositories' files that it makes or resizes.
func rehearseOpening(t *testing.T) (logSize int, changed map[string]int64) {
	s := openFixture(t, "data")
	s.addCopies()
	before := s.repoFiles()
	s.serve()
	s.crash()
	changed = s.repoFiles()
	maps.DeleteFunc(changed, func(path string, size int64) bool { return before[path] == size })
	return int(max(0, fileSize(filepath.Join(s.Data, "packd.db-wal")))), changed
}

// countSized counts the files that have the given sizes.
func (s *fixtureServer) countSized(sizes map[string]int64) (count int) {
	for path, size := range sizes {
		if fileSize(filepath.Join(s.Data, path)) == size {
			count++
		}
	}
	return count
}

func TestReleasedDataSurvivesKillsWhileOpening(t *testing.T) {
	t.Parallel()
	logSize, changed := rehearseOpening(t)
	t.Logf("an opening logs %d bytes and changes %d files", logSize, len(changed))
	killRounds(t, "data", func(s *fixtureServer, random *rand.Rand, server bool) {
		log := filepath.Join(s.Data, "packd.db-wal")
		for _, size := range append([]int{0}, pickInOrder(random, 3, logSize)...) {
			early := s.killWhen(server, func() bool { return fileSize(log) >= int64(size) })
			s.t.Logf("killed at %d bytes of the database's log: %t", size, early)
		}
		for _, count := range pickInOrder(random, 8, len(changed)) {
			s.killWhen(server, func() bool { return s.countSized(changed) > count })
			s.t.Logf("killed with %d of %d files changed", s.countSized(changed), len(changed))
		}
	})
}

// killAtSend kills a node while one of its messages to PostgreSQL is on the way, which then still
// arrives. It returns how many were sent.
func (s *fixtureServer) killAtSend(server bool, last int) int {
	var sent atomic.Int64
	dead := make(chan struct{})
	defer close(dead)
	s.postgres.OnSend(func() {
		if sent.Add(1) >= int64(last) {
			<-dead
		}
	})
	defer s.postgres.OnSend(nil)
	s.killWhen(server, func() bool { return sent.Load() >= int64(last) })
	return int(sent.Load())
}

func TestReleasedClusterSurvivesKillsWhileOpening(t *testing.T) {
	t.Parallel()
	const never = 1 << 30
	rehearsal := openFixture(t, "cluster")
	rehearsal.addCopies()
	sends := rehearsal.killAtSend(false, never)
	if sends == 0 {
		t.Fatal("the opening sent nothing to PostgreSQL")
	}
	killRounds(t, "cluster", func(s *fixtureServer, random *rand.Rand, server bool) {
		for _, n := range pickInOrder(random, 8, sends) {
			s.t.Logf("killed at message %d, for %d of %d", s.killAtSend(server, n+1), n+1, sends)
		}
	})
}
