package account

import (
	"bytes"
	"crypto/ed25519"
	"errors"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/ProtonMail/go-crypto/openpgp"
	"github.com/ProtonMail/go-crypto/openpgp/packet"
	"golang.org/x/crypto/ssh"

	"packd/internal/base/ident"
	"packd/internal/base/perm"
	"packd/internal/records/catalog"
	"packd/internal/records/database"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func newStore(t testing.TB) *Store {
	db := must(database.OpenSQLite(t.Context(), filepath.Join(t.TempDir(), database.FileName)))
	t.Cleanup(func() { db.Close() })
	if err := db.Migrate(t.Context(), catalog.Schema(nil), Schema); err != nil {
		t.Fatal(err)
	}
	return New(db)
}

func TestTokenExpires(t *testing.T) {
	s, now := newStore(t), time.Unix(1e9, 0)
	s.now = func() time.Time { return now }
	token := must(s.AddUser(t.Context(), "alice", false, nil, TokenOptions{Expires: now.Add(time.Hour)}))
	now = now.Add(time.Hour - time.Second)
	if user, err := s.Authenticate(t.Context(), token+" \r\n"); err != nil || user.Name != "alice" {
		t.Fatalf("before expiry: %v, %v", user, err)
	}
	now = now.Add(time.Second)
	if user, err := s.Authenticate(t.Context(), token); !errors.Is(err, ErrBadLogin) || user != (User{}) {
		t.Fatalf("at expiry: %v, %v", user, err)
	}
}

func TestEndedSessionsAreKeptForTheirLifetime(t *testing.T) {
	s, ctx, now := newStore(t), t.Context(), time.Unix(1e9, 0)
	s.now = func() time.Time { return now }
	token := must(s.AddUser(ctx, "alice", false, nil, TokenOptions{}))
	for _, cookie := range []Cookie{"first", "second", "third", "third"} {
		if err := s.EndSession(ctx, cookie, 2*time.Hour); err != nil {
			t.Fatal(err)
		}
		now = now.Add(time.Hour)
	}
	for cookie, refused := range map[Cookie]bool{"first": false, "second": true, "third": true, "open": false} {
		if _, err := s.AuthenticateSession(ctx, cookie, token); errors.Is(err, ErrBadLogin) != refused {
			t.Errorf("the cookie %q gave %v", cookie, err)
		}
	}
}

func sampleSSHKey() (ssh.PublicKey, string) {
	key := must(ssh.NewPublicKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)).Public()))
	return key, strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))
}

func inUTF16(ascii string) string {
	return "\xff\xfe" + strings.Join(strings.Split(ascii, ""), "\x00") + "\x00"
}

func TestKeyFilesAsPeopleSaveThem(t *testing.T) {
	key, line := sampleSSHKey()
	body := strings.Fields(line)[1]
	for _, saved := range []string{
		line, line + " zo\xe9@laptop", "\ufeff" + line + " me\r\n", inUTF16(line + "\r\n"), "# laptop\n\n  " + line + "  \n",
		ssh2Header + "\r\nComment: \"a \\\r\nb\"\r\n" + body[:40] + "\r\n" + body[40:] + "\r\n---- END SSH2 PUBLIC KEY ----\r\n",
	} {
		keys, err := ParseKeys([]byte(saved))
		if err != nil || len(keys) != 1 || string(keys[0].Fingerprint) != ssh.FingerprintSHA256(key) || keys[0].Public != line {
			t.Errorf("%q gave %v, %v", saved, keys, err)
		}
	}
	for saved, want := range map[string]string{
		"":                              "holds no key",
		line + "\n" + line[:40]:         "line 2 is not a public key",
		`from="10.0.0.1" ` + line:       "would not enforce",
		"PuTTY-User-Key-File-3: ssh-ed": "private key",
	} {
		if _, err := ParseKeys([]byte(saved)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", saved, err, want)
		}
	}
}

func TestKeyringFollowsChanges(t *testing.T) {
	s, ctx := newStore(t), t.Context()
	entity := must(openpgp.NewEntity("Alice", "", "alice@example.org", &packet.Config{Algorithm: packet.PubKeyAlgoEdDSA}))
	var public, private, signature bytes.Buffer
	if err := errors.Join(entity.Serialize(&public), entity.SerializePrivate(&private, nil),
		openpgp.ArmoredDetachSign(&signature, entity, strings.NewReader("text"), nil)); err != nil {
		t.Fatal(err)
	}
	if _, err := ParseKeys(private.Bytes()); !errors.Is(err, errPrivateKey) {
		t.Errorf("a private key gave %v", err)
	}
	armored := must(ParseKeys(public.Bytes()))[0].Public
	keys := must(ParseKeys([]byte(inUTF16(strings.ReplaceAll(armored, "\n", "\r\n")))))

	expectOwner := func(err error, want string) {
		t.Helper()
		if got := must(s.Keyring(ctx)).Verify([]byte("text"), signature.Bytes()).Owner; err != nil || got != want {
			t.Fatalf("the signature is by %q, want %q (%v)", got, want, err)
		}
	}
	expectOwner(nil, "")
	_, err := s.AddUser(ctx, "alice", false, keys, TokenOptions{})
	expectOwner(err, "alice")
	expectOwner(s.RenameUser(ctx, "alice", "bob"), "bob")
	expectOwner(s.RemoveUser(ctx, "bob"), "")
}

func FuzzParseKeys(f *testing.F) {
	_, line := sampleSSHKey()
	f.Add(line + " me\n")
	f.Add(ssh2Header + "\nComment: x\n" + strings.Fields(line)[1] + "\n---- END")
	f.Add(pgpHeader + "\n\nAAAA\n")
	f.Fuzz(func(t *testing.T, saved string) {
		keys, _ := ParseKeys([]byte(saved))
		for _, key := range keys {
			if again, err := ParseKeys([]byte(key.Public)); err != nil || again[0].Fingerprint != key.Fingerprint {
				t.Fatalf("the stored form of %s reads as %v, %v", key.Fingerprint, again, err)
			}
		}
	})
}

// BenchmarkRequest is the SQL that each request with a login costs.
func BenchmarkRequest(b *testing.B) {
	s, ctx := newStore(b), b.Context()
	token := must(s.AddUser(ctx, "alice", false, nil, TokenOptions{}))
	repos := catalog.New(s.db)
	if err := repos.Add(ctx, catalog.Entry{ID: ident.NewRepoID(), Path: "team/app", State: catalog.Live}, GrantCreator("alice")); err != nil {
		b.Fatal(err)
	}
	for b.Loop() {
		if must(s.Access(ctx, must(s.Authenticate(ctx, token)), must(repos.At(ctx, "team/app")))).Role != perm.Admin {
			b.Fatal("wrong role")
		}
	}
}
