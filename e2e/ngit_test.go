package e2e

import (
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"
	"testing"

	"packd/internal/testkit/gittest"
	"packd/internal/testkit/nostrtest"
)

// TestNgit drives the real client. PACKD_NGIT names the directory of ngit 3 and git-remote-nostr.
func TestNgit(t *testing.T) {
	bin := os.Getenv("PACKD_NGIT")
	if bin == "" {
		t.Skip("set PACKD_NGIT to the directory that holds ngit")
	}
	if rerunWithOnlyLoopback(t) {
		return
	}
	s := newInstance(t)
	s.start("--grasp", "--url", s.URL)
	alice, bob, carol := newNgitUser(t, s, bin, "alice"), newNgitUser(t, s, bin, "bob"), newNgitUser(t, s, bin, "carol")
	relay := nostrtest.Dial(t, s.URL)
	hosted := func(owner *ngitUser, ref, want string) {
		t.Helper()
		if got, _, _ := strings.Cut(alice.Git("ls-remote", s.URL+"/"+owner.key.Npub()+"/app.git", ref), "\t"); got != want {
			t.Fatalf("%s is at %q, want %q", ref, got, want)
		}
	}

	t.Log("init and push")
	alice.Git("init", "--quiet")
	first := alice.Commit("README.md", "first")
	alice.ngit("init", "--name", "app", "--grasp-server", s.URL, "--defaults")
	hosted(alice, "HEAD", first)
	second := alice.Commit("README.md", "second")
	alice.Git("tag", "--annotate", "--message=v1", "v1")
	alice.Git("push")
	alice.Git("push", "origin", "v1", "main:short-lived")
	alice.Git("push", "origin", ":short-lived")
	hosted(alice, "main", second)
	hosted(alice, "v1^{}", second)
	hosted(alice, "short-lived", "")

	t.Log("clone through the nostr:// URL of the repository's page")
	address := pageCloneURL(t, s.URL+"/"+alice.key.Npub()+"/app.git")
	carol.Git("clone", address, ".")
	if got := carol.Git("rev-parse", "HEAD"); got != second {
		t.Fatalf("the clone is at %s", got)
	}

	t.Log("a pull request and its update")
	carol.Git("checkout", "-b", "pr/idea")
	proposed := carol.Commit("idea", "one")
	carol.Git("push", "--set-upstream", "origin", "pr/idea")
	updated := carol.Commit("idea", "two")
	carol.Git("push")
	for kind, tip := range map[string]string{"1618": proposed, "1619": updated} {
		events := relay.Query(`{"kinds":[` + kind + `]}`)
		if len(events) != 1 {
			t.Fatalf("%d events of kind %s", len(events), kind)
		}
		hosted(alice, "refs/nostr/"+events[0].ID.String(), tip)
	}
	alice.ngit("pr", "checkout", relay.Query(`{"kinds":[1618]}`)[0].ID.String())
	alice.Git("checkout", "main")
	alice.Git("merge", "--ff-only", updated)
	alice.Git("push", "origin", "main")
	hosted(alice, "main", updated)

	t.Log("a co-maintainer's push")
	alice.ngit("repo", "edit", "--add-maintainer", bob.key.Npub())
	bob.Git("clone", address, ".")
	bob.ngit("repo", "accept")
	shared := bob.Commit("README.md", "third")
	bob.Git("push", "origin", "main")
	hosted(alice, "main", shared)
	hosted(bob, "main", shared)
	alice.Git("pull", "--ff-only", "origin", "main")

	t.Log("a rule's refusal reaches the user, of a state and of a push")
	s.crash()
	s.configure("[[rule]]\ndeny_force_push = true\ndeny_paths = [\"*.pem\"]")
	s.start("--grasp", "--url", s.URL)
	alice.Commit("key.pem", "text")
	for want, args := range map[string][]string{
		"deny_force_push": {"push", "--force", "origin", first + ":refs/heads/main"},
		"deny_paths":      {"push", "origin", "main"},
	} {
		if output, err := alice.Try(args...); err == nil || !strings.Contains(output, want) {
			t.Errorf("git %v: %v\n%s", args, err, output)
		}
	}
	hosted(alice, "main", shared)
	gittest.At(t, s.repoDir(bob.key.Npub()+"/app")).Fsck()
}

// rerunWithOnlyLoopback runs the test again in a network namespace, where it may make one, so that
// no default of any ngit release can reach a public relay.
func rerunWithOnlyLoopback(t *testing.T) (done bool) {
	const marker = "PACKD_ONLY_LOOPBACK"
	if runtime.GOOS != "linux" || os.Geteuid() != 0 || os.Getenv(marker) != "" {
		return false
	}
	cmd := exec.Command("unshare", "--net", "sh", "-c", `ip link set lo up && exec "$0" "$@"`,
		os.Args[0], "-test.v", "-test.timeout=5m", "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), marker+"=1", "PACKD_BIN="+binary(t))
	output, err := cmd.CombinedOutput()
	t.Logf("%s", output)
	if err != nil {
		t.Fatal(err)
	}
	return true
}

type ngitUser struct {
	*gittest.Repo
	t   *testing.T
	bin string
	key nostrtest.Key
}

func newNgitUser(t *testing.T, s *instance, bin, name string) *ngitUser {
	u := &ngitUser{gittest.At(t, t.TempDir()), t, bin, nostrtest.NewKey(name)}
	u.Env = append(u.Env, "PATH="+bin+":"+os.Getenv("PATH"), "NGIT_GRASP_DEFAULT_SET="+s.URL, "NGIT_TOR_PROXY=none")
	for _, set := range []string{"DEFAULT", "ANNOUNCEMENT_INDEXER", "BLASTER", "SIGNER_FALLBACK"} {
		u.Env = append(u.Env, "NGIT_RELAY_"+set+"_SET=ws://"+s.Addr)
	}
	secret := filepath.Join(t.TempDir(), "nsec")
	if err := os.WriteFile(secret, []byte(u.key.Secret()), 0o600); err != nil {
		t.Fatal(err)
	}
	u.ngit("account", "login", "--secret-storage", "git-config", "--nsec-file", secret)
	return u
}

func (u *ngitUser) ngit(args ...string) {
	u.t.Helper()
	cmd := exec.Command(filepath.Join(u.bin, "ngit"), args...)
	cmd.Dir, cmd.Env = u.Dir, u.Env
	output, err := cmd.CombinedOutput()
	u.t.Logf("ngit %s\n%s", args[0], output)
	if err != nil {
		u.t.Fatal(err)
	}
}

func pageCloneURL(t *testing.T, page string) string {
	response, err := http.Get(page)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	address := regexp.MustCompile(`nostr://[\w/%.]+`).Find(body)
	if address == nil {
		t.Fatalf("%v\n%s", err, body)
	}
	return string(address)
}
