package grasp_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"packd/internal/base/ident"
	"packd/internal/config"
	"packd/internal/git/gate"
	"packd/internal/grasp"
	"packd/internal/nostr"
	"packd/internal/server"
	"packd/internal/store"
	"packd/internal/testkit/enginetest"
	"packd/internal/testkit/gittest"
	"packd/internal/testkit/nostrtest"
)

type (
	key   = nostrtest.Key
	tag   = nostr.Tag
	event = *nostr.Event
)

var alice, bob, carol, stranger = nostrtest.NewKey("alice"), nostrtest.NewKey("bob"), nostrtest.NewKey("carol"), nostrtest.NewKey("stranger")

// Every test pushes from one repository, which none of them changes.
var (
	sourceDir  string
	makeSource sync.Once
	// c1, c2 and c3 are one line of history; unrelated shares none of it; large adds 64 KiB to c1.
	// annotated is a tag of c1.
	c1, c2, c3, unrelated, large, annotated string
)

func TestMain(m *testing.M) {
	var err error
	if sourceDir, err = os.MkdirTemp("", "packd-grasp"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(sourceDir)
	m.Run()
}

func source(t testing.TB) *gittest.Repo {
	r := gittest.At(t, sourceDir)
	makeSource.Do(func() {
		r.Git("init", "--quiet")
		c1, c2, c3 = r.Commit("a", "1"), r.Commit("dir/b", "2"), r.Commit("a", "3")
		r.Git("tag", "--annotate", "--message=v1", "v1", c1)
		annotated = r.Git("rev-parse", "v1")
		r.Git("checkout", "--quiet", "-b", "large", c1)
		var noise []byte
		for e := alice.Sign(1, 1, ""); len(noise) < 64<<10; e.CreatedAt++ {
			hash := e.Hash()
			noise = append(noise, hash[:]...)
		}
		large = r.Commit("noise", string(noise))
		r.Git("checkout", "--quiet", "--orphan", "unrelated")
		r.Git("rm", "--quiet", "--force", "noise")
		unrelated = r.Commit("other", "4")
	})
	return r
}

// A world is a whole server on a fake clock, with a relay connection and stock Git to talk to it.
type world struct {
	t       testing.TB
	dir     string
	url     string
	cluster string    // its [cluster] table, if any
	gate    gate.Gate // a last one, if any
	server  *server.Server
	service *grasp.Service
	handler atomic.Pointer[http.Handler]
	relay   *nostrtest.Client
	git     *gittest.Repo
	now     atomic.Int64
	signed  nostr.Time // created_at of the latest event; each is a second after the one before
}

func newWorld(t *testing.T, toml ...string) *world {
	var cluster string
	if strings.HasPrefix(t.Name(), "TestInACluster/") {
		cluster = enginetest.New(t).TOML()
	}
	t.Parallel()
	return startWorld(t, cluster, toml...)
}

func startWorld(t testing.TB, cluster string, toml ...string) *world {
	w := &world{t: t, cluster: cluster, dir: t.TempDir(), git: source(t), signed: 1_700_000_000}
	w.now.Store(int64(w.signed) + 1_000_000)
	front := httptest.NewServer(http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) { (*w.handler.Load()).ServeHTTP(rw, r) }))
	w.url = front.URL
	w.start(toml...)
	t.Cleanup(func() { w.service.Close(); front.Close(); w.stop() })
	return w
}

func (w *world) start(toml ...string) {
	cfg, err := config.Parse("packd.toml", []byte(strings.Join(append(toml, w.cluster), "\n")))
	w.check(err)
	cfg.Server.URL = config.PublicURL(w.url)
	log := slog.New(slog.NewTextHandler(failOnWrite{w.t}, &slog.HandlerOptions{Level: slog.LevelError}))
	w.server, err = server.New(w.t.Context(), server.Options{
		Dir: w.dir, Config: config.Fixed(cfg), Settings: cfg.Server, Log: log, Gate: w.gate,
		Grasp: true, Now: func() time.Time { return time.Unix(w.now.Load(), 0) },
	})
	w.check(err)
	w.service = w.server.Grasp
	w.handler.Store(new(w.server.Handler()))
	w.relay = nostrtest.Dial(w.t, w.url)
}

func (w *world) stop() {
	w.service.Close()
	w.check(w.server.Close())
}

func (w *world) restart(toml ...string) {
	w.stop()
	w.start(toml...)
}

type failOnWrite struct{ testing.TB }

func (f failOnWrite) Write(line []byte) (int, error) {
	f.Errorf("the server logged %s", line)
	return len(line), nil
}

func (w *world) check(err error) {
	w.t.Helper()
	if err != nil {
		w.t.Fatal(err)
	}
}

// pass moves the clock on and sweeps.
func (w *world) pass(d time.Duration) {
	w.t.Helper()
	w.now.Add(int64(d.Seconds()))
	w.check(w.service.Sweep(w.t.Context()))
}

func (w *world) sign(by key, kind nostr.Kind, tags ...tag) event {
	w.signed++
	return by.Sign(kind, w.signed, "", tags...)
}

func (w *world) repoURL(owner key, id string) string {
	return w.url + "/" + owner.Npub() + "/" + url.PathEscape(id) + ".git"
}

func (w *world) repoDir(owner key) string {
	return filepath.Join(w.dir, "repos", owner.Npub(), "app.git")
}
func (w *world) relayURL() string { return "ws" + strings.TrimPrefix(w.url, "http") }
func pathOf(owner key) ident.Repo { return ident.Repo(owner.Npub() + "/app") }
func coordinate(owner key) string { return "30617:" + owner.String() + ":app" }

func (w *world) announcementOf(owner key, id string, tags ...tag) event {
	return w.sign(owner, 30617, append([]tag{{"d", id}, {"clone", w.repoURL(owner, id)}, {"relays", w.relayURL()}}, tags...)...)
}

// announcement, like most helpers, is about the identifier "app".
func (w *world) announcement(owner key, maintainers ...key) event {
	return w.announcementOf(owner, "app", listing(maintainers))
}

// elsewhere is an announcement that names only another server.
func (w *world) elsewhere(owner key, maintainers ...key) event {
	return w.sign(owner, 30617, tag{"d", "app"}, tag{"clone", "https://other.example/app.git"}, tag{"relays", "wss://other.example"},
		listing(maintainers))
}

func listing(maintainers []key) tag {
	list := tag{"maintainers"}
	for _, k := range maintainers {
		list = append(list, k.String())
	}
	return list
}

func fullName(name string) string {
	if name == "HEAD" || strings.HasPrefix(name, "refs/") {
		return name
	}
	return "refs/heads/" + name
}

// state takes names and values in turn.
func (w *world) state(by key, entries ...string) event {
	tags := []tag{{"d", "app"}}
	for i := 0; i < len(entries); i += 2 {
		tags = append(tags, tag{fullName(entries[i]), entries[i+1]})
	}
	return w.sign(by, 30618, tags...)
}

func (w *world) pull(tip string, owner key) event {
	return w.sign(stranger, 1618, tag{"a", coordinate(owner)}, tag{"c", tip})
}

func pullRef(e event) string { return "refs/nostr/" + e.ID.String() }

// answer publishes an event and expects an OK with that verdict, whose message has all the texts.
func (w *world) answer(e event, ok bool, prefix string, texts ...string) event {
	w.t.Helper()
	v := w.relay.Publish(e)
	if v.OK != ok || !strings.HasPrefix(v.Message, prefix) || prefix == "" && v.Message != "" {
		w.t.Fatalf("kind %d: got %+v, want %t %q", e.Kind, v, ok, prefix)
	}
	w.contains(v.Message, texts...)
	return e
}

func (w *world) accept(e event) event {
	w.t.Helper()
	w.serves(w.answer(e, true, ""))
	return e
}

func (w *world) hold(e event) event {
	w.t.Helper()
	const text = "purgatory: won't be served until git data arrives"
	if v := w.relay.Publish(e); !v.OK || v.Message != text {
		w.t.Fatalf("kind %d: got %+v, want it held", e.Kind, v)
	}
	w.hides(e)
	return e
}

func (w *world) refuse(e event, prefix string, texts ...string) {
	w.t.Helper()
	w.hides(w.answer(e, false, prefix, texts...))
}

func (w *world) serves(events ...event) {
	w.t.Helper()
	for i, e := range events {
		if !w.relay.Serves(e) {
			w.t.Fatalf("event %d, of kind %d, is not served", i, e.Kind)
		}
	}
}

func (w *world) hides(events ...event) {
	w.t.Helper()
	for i, e := range events {
		if w.relay.Serves(e) {
			w.t.Fatalf("event %d, of kind %d, is served", i, e.Kind)
		}
	}
}

func (w *world) contains(text string, parts ...string) {
	w.t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			w.t.Fatalf("%q is missing from:\n%s", part, text)
		}
	}
}

// tryPush takes names and ids in turn, and forces them. An empty id deletes.
func (w *world) tryPush(owner key, entries ...string) (string, error) {
	args := []string{"push", "--force", w.repoURL(owner, "app")}
	for i := 0; i < len(entries); i += 2 {
		args = append(args, entries[i+1]+":"+fullName(entries[i]))
	}
	return w.git.Try(args...)
}

func (w *world) push(owner key, entries ...string) string {
	w.t.Helper()
	output, err := w.tryPush(owner, entries...)
	if err != nil {
		w.t.Fatalf("push %v: %v\n%s", entries, err, output)
	}
	return output
}

func (w *world) reject(owner key, name, id string, texts ...string) {
	w.t.Helper()
	output, err := w.tryPush(owner, name, id)
	if err == nil {
		w.t.Fatalf("%s was moved to %q", name, id)
	}
	w.contains(output, append(texts, "[remote rejected]")...)
}

// host gives an owner a served repository whose main is at c1.
func (w *world) host(owner key, maintainers ...key) (announcement, state event) {
	w.t.Helper()
	announcement, state = w.hold(w.announcement(owner, maintainers...)), w.hold(w.state(owner, "main", c1))
	w.push(owner, "main", c1)
	return announcement, state
}

func (w *world) request(method, address string, body io.Reader, headers ...string) (status int, header http.Header, text string) {
	w.t.Helper()
	r, err := http.NewRequestWithContext(w.t.Context(), method, address, body)
	w.check(err)
	for i := 0; i < len(headers); i += 2 {
		r.Header.Set(headers[i], headers[i+1])
	}
	response, err := http.DefaultClient.Do(r)
	w.check(err)
	defer response.Body.Close()
	data, err := io.ReadAll(response.Body)
	w.check(err)
	return response.StatusCode, response.Header, string(data)
}

const advertisement = "/info/refs?service=git-upload-pack"

func (w *world) status(address string, want int) string {
	w.t.Helper()
	status, _, text := w.request("GET", address, nil)
	if status != want {
		w.t.Fatalf("GET %s: %d, want %d\n%.300s", address, status, want, text)
	}
	return text
}

func (w *world) online(owner key) string {
	w.t.Helper()
	return w.status(w.repoURL(owner, "app")+advertisement, http.StatusOK)
}

func (w *world) offline(owner key) {
	w.t.Helper()
	w.status(w.repoURL(owner, "app")+advertisement, http.StatusNotFound)
}

func (w *world) onDisk(owner key, want bool) {
	w.t.Helper()
	_, err := w.server.Data.Store.Find(w.t.Context(), pathOf(owner))
	if exists := err == nil; exists != want || !exists && !errors.Is(err, fs.ErrNotExist) {
		w.t.Fatalf("the repository exists: %t, %v", exists, err)
	}
}

// refs expects exactly these names and ids, in turn, to be advertised.
func (w *world) refs(owner key, entries ...string) {
	w.t.Helper()
	got, want := map[string]string{}, map[string]string{}
	for i := 0; i < len(entries); i += 2 {
		want[fullName(entries[i])] = entries[i+1]
	}
	for line := range strings.Lines(w.online(owner)) {
		line, _, _ = strings.Cut(strings.TrimSpace(line), "\x00")
		if id, name, _ := strings.Cut(line, " "); strings.HasPrefix(name, "refs/") && !strings.HasSuffix(name, "^{}") {
			got[name] = id[len(id)-40:]
		}
	}
	if fmt.Sprint(got) != fmt.Sprint(want) {
		w.t.Fatalf("the refs are\n%v, want\n%v", got, want)
	}
}

func (w *world) head(owner key, branch string) {
	w.t.Helper()
	w.contains(w.online(owner), "symref=HEAD:refs/heads/"+branch+" ")
}

func (w *world) fsck(owner key) {
	w.t.Helper()
	r, err := store.Open(w.t.Context(), w.server.Data.Store, pathOf(owner))
	w.check(err)
	defer r.Close()
	gittest.At(w.t, r.Dir()).Fsck()
}

// step names the check that follows, for the log of a failure.
func (w *world) step(name string) {
	w.t.Helper()
	w.t.Log(name)
}
