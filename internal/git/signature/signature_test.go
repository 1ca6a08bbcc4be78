package signature

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/packet"

	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

func run(t *testing.T, git *gittest.Repo, program string, args ...string) []byte {
	t.Helper()
	cmd := exec.Command(gittest.Need(t, program), args...)
	cmd.Dir, cmd.Env = git.Dir, git.Env
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%s %v: %v", program, args, err)
	}
	return output
}

// agreeWithGit signs a commit, and compares the verdicts on it and on a forgery with Git's.
func agreeWithGit(t *testing.T, git *gittest.Repo, keys *Keyring, signingKey string, want Status) {
	t.Helper()
	git.Git("commit", "--allow-empty", "--gpg-sign="+signingKey, "--message", "Pay 10")
	signed := git.Pipe(nil, "cat-file", "commit", "HEAD")
	forged := bytes.Replace(signed, []byte("Pay 10"), []byte("Pay 99"), 1)
	for i, commit := range [][]byte{signed, forged} {
		id, _ := object.ParseID(strings.TrimSpace(string(git.Pipe(commit, "hash-object", "-w", "-t", "commit", "--stdin"))))
		result := keys.Verify(SplitCommit(id.Format(), commit))
		got := fmt.Sprintf("%s|%s|%s", result.Status, result.Key, result.Signer)
		if oracle := git.Git("log", "-1", "--format=%G?|%GK|%GS", id.String()); got != oracle {
			t.Errorf("%s: got %s, Git says %s", signingKey, got, oracle)
		}
		if i == 0 && result.Status != want || i == 1 && result.Valid() {
			t.Errorf("%s: commit %d is %s", signingKey, i, result.Status)
		}
	}
}

func TestSSHVerdictsAreGits(t *testing.T) {
	t.Parallel()
	for _, format := range []string{"sha1", "sha256"} {
		git := gittest.Init(t, "--object-format="+format)
		signers := "# who may sign\n"
		for name, prefix := range map[string]string{
			"ed25519": `"Alice A,other" namespaces="g*,file" `, "ecdsa": "bob@example.org ",
			"late": `carol valid-before="20010101" `, "unknown": "# ",
		} {
			kind := map[bool]string{true: "ecdsa", false: "ed25519"}[name == "ecdsa"]
			run(t, git, "ssh-keygen", "-q", "-N", "", "-t", kind, "-f", name)
			signers += prefix + string(run(t, git, "ssh-keygen", "-y", "-f", name))
		}
		file := filepath.Join(git.Dir, "signers")
		var keys Keyring
		if err := keys.AddAllowedSigners([]byte(signers)); err != nil || os.WriteFile(file, []byte(signers), 0o600) != nil {
			t.Fatal(err)
		}
		git.Git("config", "gpg.format", "ssh")
		git.Git("config", "gpg.ssh.allowedSignersFile", file)
		for name, want := range map[string]Status{"ed25519": Good, "ecdsa": Good, "late": Untrusted, "unknown": Untrusted} {
			agreeWithGit(t, git, &keys, filepath.Join(git.Dir, name), want)
		}
		run(t, git, "ssh-keygen", "-q", "-Y", "sign", "-n", "file", "-f", "ed25519", "signers")
		if other, _ := os.ReadFile(file + ".sig"); keys.Verify([]byte(signers), other).Status != Bad {
			t.Error("a signature for another purpose counts")
		}
	}
}

func TestOpenPGPVerdictsAreGits(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t)
	home, err := os.MkdirTemp("", "gpg") // short enough for the agent's socket
	if err != nil {
		t.Fatal(err)
	}
	defer os.RemoveAll(home)
	git.Env = append(git.Env, "GNUPGHOME="+home)
	gittest.Need(t, "gpg")
	defer run(t, git, "gpgconf", "--kill", "all")
	for _, algorithm := range []string{"ed25519", "dsa1024"} {
		run(t, git, "gpg", "--batch", "--passphrase", "", "--quick-generate-key", "Alice <"+algorithm+"@example.org>", algorithm, "sign")
	}
	var fromHome, armored, binary Keyring
	for _, err := range []error{
		fromHome.AddGnuPGHome(home),
		armored.Add("alice", append(run(t, git, "gpg", "-a", "--export", "ed25519"), run(t, git, "gpg", "-a", "--export", "dsa1024")...)),
		binary.Add("alice", run(t, git, "gpg", "--export")),
	} {
		if err != nil {
			t.Fatal(err)
		}
	}
	agreeWithGit(t, git, &fromHome, "ed25519@example.org", Good)
	agreeWithGit(t, git, &armored, "dsa1024@example.org", Good)
	payload, signature := SplitCommit(object.SHA1, git.Pipe(nil, "cat-file", "commit", "HEAD"))
	if result := binary.Verify(Split(append(payload, signature...))); !result.Valid() || result.Owner != "alice" {
		t.Errorf("with a binary key: %+v", result)
	}
	if result := new(Keyring).Verify(payload, signature); result.Status != Unchecked || result.Key != git.Git("log", "-1", "--format=%GK") {
		t.Errorf("without the key: %+v", result)
	}
}

func TestOpenPGPKeysOverTime(t *testing.T) {
	t.Parallel()
	at := func(offset time.Duration, lifetime uint32) *packet.Config {
		return &packet.Config{
			Algorithm: packet.PubKeyAlgoEdDSA, KeyLifetimeSecs: lifetime,
			Time: func() time.Time { return time.Now().Add(offset) },
		}
	}
	for want, config := range map[Status]*packet.Config{
		Good: at(time.Hour, 0), ExpiredKey: at(-48*time.Hour, 3600), RevokedKey: at(-time.Hour, 0),
	} {
		var signature, public bytes.Buffer
		var keys Keyring
		entity, err := openpgp.NewEntity("Bob", "", "bob@example.org", config)
		if err == nil {
			err = openpgp.ArmoredDetachSign(&signature, entity, strings.NewReader("text"), config)
		}
		if err == nil && want == RevokedKey {
			err = entity.RevokeKey(packet.KeyCompromised, "", config)
		}
		if err != nil || entity.Serialize(&public) != nil || keys.Add("bob", public.Bytes()) != nil {
			t.Fatal(err)
		}
		if got := keys.Verify([]byte("text"), signature.Bytes()).Status; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func FuzzVerify(f *testing.F) {
	f.Add([]byte("tree a\ngpgsig " + sshArmor + "\n U1NIU0lHAAAAAQ==\n -----END SSH SIGNATURE-----\n\ntext"))
	f.Add([]byte("text\n" + pgpArmor + "\n\niHUEABYIAB0=\n-----END PGP SIGNATURE-----\n"))
	f.Add([]byte("\x00\x00\x00\x10\x02\x01\x00\x00KBXf\x00\x00\x00\x00"))
	f.Add([]byte(`"a b" valid-after="20200101Z" ssh-ed25519 AAAA`))
	f.Fuzz(func(t *testing.T, data []byte) {
		var empty, filled Keyring
		if empty.Verify(Split(data)).Valid() || empty.Verify(SplitCommit(object.SHA1, data)).Valid() {
			t.Fatal("valid without a key")
		}
		_, _, _ = filled.Add("", data), filled.AddAllowedSigners(data), keyBlocks(data)
	})
}
