package e2e

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"packd/internal/nostr"
	"packd/internal/testkit/gittest"
	"packd/internal/testkit/nostrtest"
)

// costWorld is a server with every listener, and content that is large in every way that a route can show.
type costWorld struct {
	*instance
	admin, reader     string // URLs with logins
	gitAddr, sshAddr  string
	key               ssh.Signer
	tip, wideCommit   string
	lfsID             string
	graspPath         string
	author            nostrtest.Key
	issueOfRepository nostr.Tag
	app               *gittest.Repo
	held              policyQuestion // see holdPush
}

const (
	costFile = 8 << 20
	costTags = 10_000
	// costLetters are tags that every issue has.
	costLetters = "bcfghijklmnorsuvwxyzBCFGHIJKLMNORSTUVWXYZ"
)

func newCostWorld(t testing.TB, memory string, env ...string) *costWorld {
	w := &costWorld{instance: newInstance(t), gitAddr: gittest.FreeAddr(t), sshAddr: gittest.FreeAddr(t)}
	w.key, _ = ssh.NewSignerFromKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)))
	keyFile := filepath.Join(t.TempDir(), "key.pub")
	putFile(t, keyFile, string(ssh.MarshalAuthorizedKey(w.key.PublicKey())), 0o644)
	w.admin, w.reader = w.login("root", "--admin", "--ssh-key", keyFile), w.login("reader")

	app := gittest.Init(t, "--bare")
	w.app = app
	app.Pipe(costHistory(), "fast-import", "--quiet")
	w.tip, w.wideCommit = app.Git("rev-parse", "main"), app.Git("rev-parse", "main~1")
	w.packd("repo", "import", "app", app.Dir, "--public")
	gittest.At(t, w.repoDir("app")).Git("config", "transfer.advertiseObjectInfo", "true")
	w.configure(fmt.Sprintf("[limits]\nmemory = %q\n[grasp]\nenabled = true\n", memory))
	w.Env = env
	w.start("--url", w.URL, "--git", w.gitAddr, "--ssh", w.sshAddr)
	w.addLFS(t)
	w.addEvents(t)
	return w
}

// holdPush adds a policy service, and keeps a push of the whole history waiting for it.
func (w *costWorld) holdPush(t *testing.T) (release func()) {
	questions, released := make(chan policyQuestion), make(chan struct{})
	service := httptest.NewServer(http.HandlerFunc(func(answer http.ResponseWriter, r *http.Request) {
		var q policyQuestion
		if err := json.NewDecoder(r.Body).Decode(&q); err == nil && q.Repo == "held" {
			questions <- q
			<-released
		}
		_, _ = io.WriteString(answer, `{"allow": true}`)
	}))
	t.Cleanup(service.Close)
	settings, _ := os.ReadFile(filepath.Join(w.Data, "packd.toml"))
	w.configure(fmt.Sprintf("%s[policy]\nurl = %q\nsecret = %q\ntimeout = '10m'\n", settings, service.URL, signingSecret))
	w.reload()
	ended := make(chan string, 1)
	go func() {
		output, _ := w.app.Try("push", w.admin+"/held.git", "main")
		ended <- output
	}()
	select {
	case w.held = <-questions:
	case output := <-ended:
		t.Fatalf("the policy service was not asked: %s", output)
	}
	release = sync.OnceFunc(func() {
		close(released)
		<-ended
	})
	t.Cleanup(release)
	return release
}

// costHistory is a stream for git fast-import.
func costHistory() []byte {
	var out bytes.Buffer
	commits := 0
	commit := func(message string) {
		commits++
		fmt.Fprintf(&out, "commit refs/heads/main\nmark :%d\ncommitter A <a@example.org> %d +0000\ndata %d\n%s\n", commits, 1700000000+commits, len(message), message)
	}
	file := func(path, content string) {
		fmt.Fprintf(&out, "M 100644 inline %s\ndata %d\n%s\n", path, len(content), content)
	}
	lines := func(count int, format string) string {
		var text strings.Builder
		for i := range count {
			fmt.Fprintf(&text, format, i)
		}
		return text.String()
	}
	commit("Start")
	file("first.txt", "changed by no other commit")
	file("video.bin", noise(costFile))
	file("data.json", lines(20_000, `{"a":"%d","b":"<x>","c":"y","d":"z","e":"w"}`+"\n"))
	file("README.md", lines(5000, "* [item %d](a) `b` **c**\n  ```go\n  x := 1\n  ```\n"))
	file("patterns", lines(5000, "*a*%d*/**/*.c\n"))
	for i := range 20_000 {
		file(fmt.Sprintf("wide/%05d.txt", i), fmt.Sprint(i%100))
	}
	for i := range 2000 {
		commit(fmt.Sprint("Change ", i))
		file(fmt.Sprintf("src/file%d.go", i%300), lines(20, fmt.Sprintf("var v%d_%%d = 1\n", i)))
	}
	commit("Change every file\n\n" + lines(20_000, "line %d of a long message\n"))
	for i := range 300 {
		file(fmt.Sprintf("src/file%d.go", i), lines(200, "func f%d() string { return `x` }\n"))
	}
	commit("Store the next version as a delta")
	file("video.bin", noise(costFile)+"more")
	for i := range costTags {
		fmt.Fprintf(&out, "reset refs/tags/v%d\nfrom :%d\n", i, i%commits+1)
	}
	return out.Bytes()
}

func (w *costWorld) addLFS(t testing.TB) {
	content := noise(costFile)
	w.lfsID = fmt.Sprintf("%x", sha256.Sum256([]byte(content)))
	ask(t, "PUT", fmt.Sprintf("%s/app.git/info/lfs/objects/%s/%d", w.admin, w.lfsID, costFile), content).expect(t, http.StatusOK, "")
	for i := range 1000 {
		lock := fmt.Sprintf(`{"path": "%s%d"}`, strings.Repeat("d/", 1000), i)
		ask(t, "POST", w.admin+"/app.git/info/lfs/locks", lock, "Content-Type", "application/json").expect(t, http.StatusCreated, "")
	}
}

func (w *costWorld) addEvents(t testing.TB) {
	w.author = nostrtest.NewKey("owner")
	w.graspPath = "/" + w.author.Npub() + "/app.git"
	w.issueOfRepository = nostr.Tag{"a", "30617:" + w.author.String() + ":app"}
	relay, now, id := nostrtest.Dial(t, w.URL), nostr.Time(time.Now().Unix()), nostr.Tag{"d", "app"}
	defer func() { _ = relay.Socket.CloseNow() }()
	publish := func(e *nostr.Event) {
		if verdict := relay.Publish(e); !verdict.OK {
			t.Fatal(verdict.Message)
		}
	}
	work := gittest.Init(t)
	publish(w.author.Sign(30617, now, "", id, nostr.Tag{"clone", w.URL + w.graspPath}, nostr.Tag{"relays", "ws://" + w.Addr}))
	publish(w.author.Sign(30618, now, "", id, nostr.Tag{"refs/heads/main", work.Commit("a", "1")}))
	work.Git("push", w.URL+w.graspPath, "main")
	tags := []nostr.Tag{w.issueOfRepository}
	for i := range 100 {
		tags = append(tags, nostr.Tag{"q", fmt.Sprint(i)})
	}
	for _, letter := range costLetters {
		tags = append(tags, nostr.Tag{string(letter), "0"})
	}
	for i := range 100 {
		publish(w.author.Sign(1621, now-nostr.Time(i), strings.Repeat("x", 180<<10), tags...))
	}
}
