package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"packd/internal/base/limits"
)

func TestFaultsNameTheirLineAndRemedy(t *testing.T) {
	for text, want := range map[string]string{
		"[limits]\n\npush_sise = 1":                                  `packd.toml:3: unknown key "limits.push_sise"; did you mean "push_size"?`,
		"[limit]\npush_size = 1":                                     `packd.toml:1: unknown key "limit"; did you mean "limits"?`,
		"[limits]\nPush-Size = 1":                                    `did you mean "push_size"?`,
		"[server]\npush_size = 1":                                    `packd.toml:2: unknown key "server.push_size"; it belongs under [limits]`,
		"[server]\nzzzzzzzz = 1":                                     "the keys here are http, ssh",
		"[limits]\npush_size = 'lots'":                               `packd.toml:2: limits.push_size: "lots" is not a size`,
		"[limits]\npush_size = '1,5 GB'":                             "is ambiguous",
		"[limits]\npush_size = '1.500 MB'":                           "is ambiguous",
		"[limits]\n\nwants = 0":                                      "packd.toml:3: limits.wants: must be above zero",
		"[limits]\nwants = -1":                                       "limits.wants: must be above zero; to lift a limit, make it large",
		"[grasp]\nsubscriptions = -1":                                "grasp.subscriptions: must be above zero",
		"[limits]\nwants = 1.5":                                      "must be a whole number",
		"[limits]\nidle_time = 10":                                   `"10" is not a length of time`,
		"[limits]\npush_size = 10MB":                                 `put text, sizes and times in "quotes"`,
		"[server]\nurl = “http://a”":                                 "typographic quotes",
		"[server]\nhttp = '8418'":                                    "is not an address",
		"[server]\ntrusted_proxies = [\n'10.0.0.0/8',\n'nginx',\n]":  `packd.toml:4: server.trusted_proxies: "nginx" is not an IP address`,
		"server = {url = 'git.example.org'}":                         "packd.toml:1: server.url:",
		"[server]\nother_urls = ['http://a', 'b']":                   `server.other_urls: "b" is not a public URL`,
		"[server]\nother_urls = ['']":                                "holds an empty URL",
		"[fsck]\n\nbadTimezon = 'warn'":                              `packd.toml:3: fsck.badTimezon: is not a check; did you mean "badTimezone"?`,
		"[fsck]\nskipList = 'warn'":                                  "is not a check",
		"[fsck]\nBADDATE = 'off'":                                    "use error, warn or ignore",
		"[fsck]\nnulInHeader = 'warn'":                               "Cannot demote",
		"[fsck]\nbadDate = 'warn'\nbaddate = 'error'":                "is the same check as badDate",
		"[[limits]]":                                                 "must be one table, headed [limits]",
		"[limits]\nwants = 1\nwants = 2":                             "packd.toml:3:",
		"[server]\nhtp = ''\n[limits]\nwants = 'x'\nhaves = 'y'\n\n": "such as 100\npackd.toml:5: limits.haves",
	} {
		if _, err := Parse("packd.toml", []byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", text, err, want)
		}
	}
}

func TestSizes(t *testing.T) {
	for _, text := range []string{"10MiB", "10 MB", "10mb", "10M", " 10\u00a0MiB ", "10240 KiB", "10485760", "10485760 bytes", "10.0MB"} {
		if got, err := ParseBytes(text); err != nil || got != 10*limits.MiB {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "MB", "-1", "10 MBit", "99999999999 TiB"} {
		if got, err := ParseBytes(text); err == nil {
			t.Errorf("%q gave %v", text, got)
		}
	}
}

func TestDurations(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "250ms": 250 * time.Millisecond, "10 s": 10 * time.Second, "1h30m": 90 * time.Minute,
		"2 Weeks": 14 * 24 * time.Hour, "1.5d": 36 * time.Hour, "10 mins": 10 * time.Minute,
	} {
		if got, err := ParseDuration(text); err != nil || got != want {
			t.Errorf("%q gave %v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "10", "-1s", "3 months", "999999999w"} {
		if got, err := ParseDuration(text); err == nil {
			t.Errorf("%q gave %v", text, got)
		}
	}
}

func TestBadReloadKeepsTheOldConfiguration(t *testing.T) {
	dir := t.TempDir()
	live, err := Open(Locate(dir, ""))
	if err != nil || live.Current().Limits != limits.Default() {
		t.Fatalf("without a file: %v", err)
	}
	for _, step := range []struct {
		text string
		ok   bool
	}{{"[limits]\nwants = 7", true}, {"[limits]\nwants = 8\nhave = 1", false}} {
		if err := os.WriteFile(filepath.Join(dir, FileName), []byte(step.text), 0o600); err != nil {
			t.Fatal(err)
		}
		if err := live.Reload(); (err == nil) != step.ok || live.Current().Limits.Wants != 7 {
			t.Fatalf("%q: error %v, wants %d", step.text, err, live.Current().Limits.Wants)
		}
	}
	if _, err := Open(Locate(dir, filepath.Join(dir, "other.toml"))); err == nil {
		t.Error("a named file may not be missing")
	}
}

func FuzzParse(f *testing.F) {
	f.Add("[server]\nurl = 'https://a/b/'\ntrusted_proxies = ['::1']\n[limits]\npush_size = '1.5 GB'\nidle_time = '1h2m'")
	f.Add("[[rule]]\nrefs = [{a.b = [1]}]\n[[rule]]\n[rule.x]")
	f.Fuzz(func(t *testing.T, text string) {
		cfg, err := Parse("packd.toml", []byte(text))
		if err != nil && !strings.HasPrefix(err.Error(), "packd.toml:") {
			t.Fatalf("no place in %q", err)
		}
		if err == nil && cfg.Limits.PushSize <= 0 {
			t.Fatal("accepted a limit that is not positive")
		}
	})
}
