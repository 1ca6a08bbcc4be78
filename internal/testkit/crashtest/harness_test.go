package crashtest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/repo"
	"packd/internal/host"
	"packd/internal/records/account"
	"packd/internal/records/catalog"
	"packd/internal/records/database"
	"packd/internal/store/disk"
	"packd/internal/testkit/gittest"
	"packd/internal/testkit/recordstest"
)

const repoPath = "team/app"

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// tips maps ref names to ids.
type tips map[string]string

// world is what a scenario's runs share: a client with some history, and the template's database.
type world struct {
	client   *gittest.Repo
	database []byte
	template string // a data directory
	commits  []string
	tag      string
}

func newWorld(t *testing.T) *world {
	w := &world{client: gittest.Init(t), template: t.TempDir()}
	text := strings.Repeat("a line that makes deltas worth while\n", 50)
	for i := range 4 {
		w.commits = append(w.commits, w.client.Commit("dir/file", fmt.Sprint(text, i)))
	}
	w.client.Git("tag", "-am", "release", "v1")
	w.tag = w.client.Git("rev-parse", "v1")

	path := filepath.Join(t.TempDir(), database.FileName)
	db, err := database.OpenSQLite(t.Context(), path)
	must(t, err)
	recordstest.Migrate(t, db)
	must(t, db.Close())
	w.database, err = os.ReadFile(path)
	must(t, err)
	must(t, os.Mkdir(w.template+"/repos", 0o777))
	return w
}

// unsynced skips fsync, for the steps before and after an interruption.
type unsynced struct{ durable.OS }

type unsyncedFile struct{ durable.File }

func (unsyncedFile) Sync() error      { return nil }
func (unsynced) SyncDir(string) error { return nil }

func (u unsynced) Create(path string, perm fs.FileMode) (durable.File, error) {
	file, err := u.OS.Create(path, perm)
	return unsyncedFile{file}, err
}

// server is one run of a server on a data directory.
type server struct {
	*host.Host
	*world
	db     *database.DB
	dbPath string
	t      *testing.T
	dir    string
}

// start begins with the template's catalog, since a crash state is only the repositories' files.
func (w *world) start(t *testing.T, dir string, fsys durable.FS) *server {
	ctx, log, path := t.Context(), slog.New(slog.DiscardHandler), filepath.Join(t.TempDir(), database.FileName)
	must(t, os.WriteFile(path, w.database, 0o600))
	db, err := database.OpenSQLite(ctx, path)
	must(t, err)
	repos, bounds := catalog.New(db), limits.Default()
	s, err := disk.Open(ctx, disk.Options{Dir: dir, Catalog: repos, Repo: repo.Options{FS: fsys, Limits: bounds}, Log: log})
	must(t, err)
	markers := host.Markers{Dir: s.Root(), FS: fsys}
	_ = markers.Recover(ctx, s) // the scenario's faults may reach it; what it leaves is found later
	return &server{t: t, dir: dir, world: w, db: db, dbPath: path, Host: host.New(host.Options{
		Store: s, Catalog: repos, Accounts: account.New(db), Markers: markers, Gate: gate.AllowAll{},
		Observer: observe.New(log), Limits: bounds, Scheduler: throttle.NewScheduler(bounds, ""),
	})}
}

func (s *server) Close() {
	err := errors.Join(s.Store.Close(), s.db.Close())
	if err == nil && s.dir == s.template {
		s.database, err = os.ReadFile(s.dbPath)
	}
	must(s.t, err)
}

func gitDir(data string) string { return data + "/repos/" + repoPath + ".git" }

func (s *server) call(service host.Service, phase host.Phase, request []byte, out io.Writer) error {
	return s.stream(service, phase, bytes.NewReader(request), out)
}

func (s *server) stream(service host.Service, phase host.Phase, in io.Reader, out io.Writer) error {
	caller := host.Caller{User: account.User{Name: "alice", Admin: true}, Protocol: ident.HTTP}
	ctx, record := s.Observer.Begin(s.t.Context(), caller.Protocol, caller.Remote)
	defer s.Observer.End(record)
	return s.Serve(ctx, host.Request{Caller: caller, Service: service, Repo: repoPath, Phase: phase, In: in, Out: out})
}

func packet(text string) string { return fmt.Sprintf("%04x%s", len(text)+4, text) }

// request is the push that leads from one set of refs to another.
func (w *world) request(from, to tips, capabilities string) []byte {
	both, zero := maps.Clone(to), object.SHA1.Zero().String()
	maps.Copy(both, from)
	commands, revisions, suffix := "", "", "\x00report-status side-band-64k "+capabilities
	for _, name := range slices.Sorted(maps.Keys(both)) {
		old, next := from[name], to[name]
		if old == next {
			continue
		}
		if old == "" {
			old = zero
		}
		if next == "" {
			next = zero
		} else {
			revisions += next + "\n"
		}
		commands, suffix = commands+packet(old+" "+next+" "+name+suffix), ""
	}
	if revisions == "" {
		return []byte(commands + "0000")
	}
	for _, id := range from {
		revisions += "^" + id + "\n"
	}
	return append([]byte(commands+"0000"), w.client.Pipe([]byte(revisions), "pack-objects", "--revs", "--thin", "--stdout", "-q")...)
}

// answer gathers a push's report, and calls acknowledge as soon as that says all went well.
type answer struct {
	bytes.Buffer
	acknowledge func()
}

func (a *answer) Write(data []byte) (int, error) {
	a.Buffer.Write(data)
	if a.ok() && a.acknowledge != nil {
		a.acknowledge()
	}
	return len(data), nil
}

func (a *answer) ok() bool {
	return strings.Contains(a.String(), "ok refs/") && !strings.Contains(a.String(), "ng refs/")
}

func (s *server) push(request []byte) {
	s.t.Helper()
	var reply answer
	if err := s.call(host.ReceivePack, host.Exchange, request, &reply); err != nil || !reply.ok() {
		s.t.Fatalf("a push failed: %v %q", err, &reply)
	}
}

var advertisedRef = regexp.MustCompile(`([0-9a-f]{40}) (refs/[^\s^\x00]+)[\n\x00]`)

// clone reads the refs, and has the server send all that they reach. It returns nil if there is no repository.
func (s *server) clone() tips {
	s.t.Helper()
	var reply bytes.Buffer
	switch err := s.call(host.UploadPack, host.Advertisement, nil, &reply); {
	case err == nil:
	case host.RefusalOf(err).Kind == host.NotFound:
		return nil
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EIO): // a new one is not served until its name is synced
		return nil
	default:
		s.t.Fatalf("listing refs: %v", err)
	}
	listed, wants := tips{}, ""
	for _, match := range advertisedRef.FindAllStringSubmatch(reply.String(), -1) {
		listed[match[2]], wants = match[1], wants+packet("want "+match[1]+"\n")
	}
	reply.Reset()
	if wants != "" {
		err := s.call(host.UploadPack, host.Exchange, []byte(wants+"0000"+packet("done\n")), &reply)
		if err != nil || !strings.HasPrefix(reply.String(), packet("NAK\n")+"PACK") {
			s.t.Fatalf("cloning: %v %.200q", err, &reply)
		}
	}
	return listed
}

// fsck asks Git about the repository as it is on disk, if there is one.
func (w *world) fsck(t *testing.T, data string) {
	t.Helper()
	if _, err := os.Stat(gitDir(data)); err != nil {
		return
	}
	if output, err := w.client.Try("--git-dir="+gitDir(data), "fsck", "--full", "--no-dangling"); err != nil || strings.Contains(output, "error") {
		t.Fatalf("git fsck: %v\n%s", err, output)
	}
}

var leftoverName = regexp.MustCompile(`^tmp_|\.tmp-|^-stage-|^-deleted-|^-first-push-|\.(lock|keep|intent)$`)

// expectTidy looks for quarantines, locks, temporary files and halves of packs. It first closes the
// repositories, since an index that a crash damaged is being written again in the background.
func (s *server) expectTidy() {
	t, data := s.t, s.dir
	t.Helper()
	must(t, s.Store.Close())
	must(t, filepath.WalkDir(data, func(path string, item fs.DirEntry, err error) error {
		if leftoverName.MatchString(item.Name()) {
			t.Errorf("left behind: %s", path[len(data):])
		}
		if strings.HasPrefix(item.Name(), "pack-") {
			stem := strings.TrimSuffix(path, filepath.Ext(path))
			for _, extension := range []string{".pack", ".idx"} {
				if _, err := os.Stat(stem + extension); err != nil {
					t.Errorf("%s has no %s", path[len(data):], extension)
				}
			}
		}
		return err
	}))
}
