package crashtest

import (
	"bytes"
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
	"testing"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/git/object"
	"packd/internal/git/repo"
	"packd/internal/host"
	"packd/internal/records/account"
	"packd/internal/records/database"
	"packd/internal/testkit/gittest"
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

// world is what a scenario's runs share: a client with some history, and the accounts.
type world struct {
	client   *gittest.Repo
	accounts *account.Store
	admin    account.User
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

	db, err := database.OpenSQLite(t.Context(), filepath.Join(t.TempDir(), database.FileName))
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	w.accounts, err = account.Open(t.Context(), db)
	must(t, err)
	_, err = w.accounts.AddUser(t.Context(), "alice", true, nil, account.TokenOptions{})
	must(t, err)
	w.admin, err = w.accounts.User(t.Context(), "alice")
	must(t, err)
	must(t, os.Mkdir(w.template+"/repos", 0o777))
	return w
}

// unsynced spares the steps around an interruption the wait for the disk.
type unsynced struct{ durable.OS }

type unsyncedFile struct{ durable.File }

func (unsyncedFile) Sync() error      { return nil }
func (unsynced) SyncDir(string) error { return nil }

func (u unsynced) Create(path string, perm fs.FileMode) (durable.File, error) {
	file, err := u.OS.Create(path, perm)
	return unsyncedFile{file}, err
}

// server is one life of a server on a data directory.
type server struct {
	*host.Host
	*world
	t   *testing.T
	dir string
}

func (w *world) start(t *testing.T, dir string, fsys durable.FS) *server {
	h, err := host.New(t.Context(), host.Options{
		Dir: dir, Accounts: w.accounts, Observer: observe.New(slog.New(slog.DiscardHandler)),
		Repo: repo.Options{FS: fsys, Limits: limits.Default()},
	})
	must(t, err)
	return &server{h, w, t, dir}
}

func gitDir(data string) string { return data + "/repos/" + repoPath + ".git" }

func (s *server) call(service host.Service, phase host.Phase, request []byte, out io.Writer) error {
	return s.stream(service, phase, bytes.NewReader(request), out)
}

func (s *server) stream(service host.Service, phase host.Phase, in io.Reader, out io.Writer) error {
	caller := host.Caller{User: s.admin, Protocol: ident.HTTP}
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
	if a.Buffer.Write(data); a.ok() && a.acknowledge != nil {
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
	if err := s.call(host.UploadPack, host.Advertisement, nil, &reply); err != nil && host.RefusalOf(err).Kind == host.NotFound {
		return nil
	} else if err != nil {
		s.t.Fatalf("listing refs: %v", err)
	}
	listed, wants := tips{}, ""
	for _, match := range advertisedRef.FindAllStringSubmatch(reply.String(), -1) {
		listed[match[2]], wants = match[1], wants+packet("want "+match[1]+"\n")
	}
	if reply.Reset(); wants != "" {
		err := s.call(host.UploadPack, host.Exchange, []byte(wants+"0000"+packet("done\n")), &reply)
		if err != nil || !strings.HasPrefix(reply.String(), packet("NAK\n")+"PACK") {
			s.t.Fatalf("cloning: %v %.200q", err, &reply)
		}
	}
	return listed
}

// fsck asks Git about the repository as it lies, if there is one.
func (w *world) fsck(t *testing.T, data string) {
	t.Helper()
	if _, err := os.Stat(gitDir(data)); err != nil {
		return
	}
	if output, err := w.client.Try("--git-dir="+gitDir(data), "fsck", "--full", "--no-dangling"); err != nil || strings.Contains(output, "error") {
		t.Fatalf("git fsck: %v\n%s", err, output)
	}
}

var debrisName = regexp.MustCompile(`^tmp_|\.tmp-|^-stage-|^-first-push-|\.(lock|keep|intent)$`)

// isTidy looks for quarantines, locks, temporary files and halves of packs.
func isTidy(t *testing.T, data string) {
	t.Helper()
	must(t, filepath.WalkDir(data, func(path string, item fs.DirEntry, err error) error {
		if debrisName.MatchString(item.Name()) {
			t.Errorf("left behind: %s", path[len(data):])
		}
		if stem := strings.TrimSuffix(path, filepath.Ext(path)); strings.HasPrefix(item.Name(), "pack-") {
			for _, extension := range []string{".pack", ".idx"} {
				if _, err := os.Stat(stem + extension); err != nil {
					t.Errorf("%s has no %s", path[len(data):], extension)
				}
			}
		}
		return err
	}))
}
