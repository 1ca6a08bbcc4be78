package secrets

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
)

// The samples are put together here so that this file holds no secret.
var (
	header = "-----BEGIN RSA PRIVATE" + " KEY-----"
	body   = strings.Repeat("MIIE", 16)
	aws    = "AKIA" + strings.Repeat("Q7", 8)
	github = "ghp_" + strings.Repeat("aB3", 12)
)

func scanText(t testing.TB, text string) []Finding {
	found, err := Scan(t.Context(), iotest.HalfReader(strings.NewReader(text)))
	if err != nil {
		t.Fatal(err)
	}
	return found
}

func TestWhatIsASecret(t *testing.T) {
	for text, want := range map[string]Kind{
		header + "\r\n" + body:                                             "a private key",
		`{"key": "` + header + `\n` + body:                                 "a private key",
		`key = "` + header + `\n" +` + "\n\"" + body:                       "a private key",
		"KEY=" + header + " " + body:                                       "a private key",
		"-----BEGIN PGP PRIVATE" + " KEY BLOCK-----\n\n":                   "a private key",
		"-----BEGIN PRIVATE" + " KEY-----":                                 "a private key",
		"PuTTY-User-Key-File-" + "3: ssh-ed25519":                          "a PuTTY private key",
		"id=" + aws + "&":                                                  "an AWS access key",
		"id%3D" + aws:                                                      "an AWS access key",
		`a\n` + github:                                                     "a GitHub token",
		"\x00\x01https://" + github + "@example.org":                       "a GitHub token",
		"xoxb-" + "1234567890-1234567890-abcdef":                           "a Slack token",
		"nsec1" + strings.Repeat("q", 58):                                  "a Nostr secret key",
		"packd_" + strings.Repeat("0f", 20):                                "a packd token",
		"\xff\xfe" + strings.Join(strings.Split(aws, ""), "\x00") + "\x00": "an AWS access key",

		`if strings.HasPrefix(s, "` + header + `") {`: "",
		"-----BEGIN CERTIFICATE-----\n" + body:        "",
		"-----BEGIN PUBLIC KEY-----\n" + body:         "",
		body + aws + body:                             "",
		aws + "X":                                     "",
		aws[:19]:                                      "",
		"ghp_short xoxb-your-token-goes-right-here":   "",
		"packd_requests_total npm_config_registry":    "",
	} {
		var got Kind
		if found := scanText(t, text); len(found) > 0 {
			got = found[0].Kind
		}
		if got != want {
			t.Errorf("%q: got %q, want %q", text, got, want)
		}
	}
}

func TestSecretsAcrossChunks(t *testing.T) {
	for _, edge := range []int{chunkSize - lookAhead, chunkSize, 2*chunkSize - 2*lookAhead - lookBehind} {
		for offset := edge - 45; offset < edge+5; offset++ {
			filler := strings.Repeat("\n", offset)
			if got := scanText(t, filler+github+filler); !slices.Equal(got, []Finding{{"a GitHub token", offset + 1}}) {
				t.Fatalf("at %d: %v", offset, got)
			}
			if got := scanText(t, filler+"x"+aws+"\n"+aws+"X"+filler); len(got) > 0 {
				t.Fatalf("at %d, inside a word: %v", offset, got)
			}
		}
	}
}

func TestACutStreamIsNotClean(t *testing.T) {
	if _, err := Scan(t.Context(), iotest.ErrReader(io.ErrUnexpectedEOF)); !errors.Is(err, io.ErrUnexpectedEOF) {
		t.Errorf("got %v", err)
	}
}

func TestRedact(t *testing.T) {
	if got := Redact("Use " + github + " or " + aws + "."); got != "Use [secret] or [secret]." {
		t.Error(got)
	}
}

func FuzzScan(f *testing.F) {
	f.Add("a\n" + header + `\n` + body)
	f.Add(aws + " " + github)
	f.Fuzz(func(t *testing.T, text string) {
		wide := strings.HasPrefix(text, "\xff\xfe") || strings.HasPrefix(text, "\xfe\xff")
		if found := len(scanText(t, text)) > 0; found != (Redact(text) != text) && !wide {
			t.Fatalf("found: %v, but redacted to %q", found, Redact(text))
		}
	})
}

func BenchmarkScan(b *testing.B) {
	data := make([]byte, 8<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	b.SetBytes(int64(len(data)))
	for b.Loop() {
		if _, err := Scan(b.Context(), bytes.NewReader(data)); err != nil {
			b.Fatal(err)
		}
	}
}
