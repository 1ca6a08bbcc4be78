package grasp

import (
	"strings"
	"testing"

	"packd/internal/base/ident"
	"packd/internal/config"
	"packd/internal/git/refs"
	"packd/internal/nostr"
)

func TestOriginComparesParsedURLs(t *testing.T) {
	for _, c := range []struct {
		own, clone, relay string
		named             bool
	}{
		{"https://git.example", "https://git.example/npub/x.git", "wss://git.example", true},
		{"https://git.example", "HTTPS://Git.Example:443/npub/100% odd.git", "wss://git.example:443/", true},
		{"http://[::1]:8418", "http://[::1]:8418/x.git", "ws://[::1]:8418", true},
		{"https://example.org/git", "https://example.org/git/npub/x.git", "wss://example.org/git/", true},
		{"https://example.org/git", "https://example.org/github/x.git", "wss://example.org/git", false},
		{"https://example.org/git", "https://example.org/git/x.git", "wss://example.org", false},
		{"https://git.example", "https://git.example.other.example/x.git", "wss://git.example", false},
		{"https://git.example", "https://other.example/git.example/x.git", "wss://git.example", false},
		{"https://git.example", "https://git.example@other.example/x.git", "wss://git.example", false},
		{"https://git.example", "https://git.example:8443/x.git", "wss://git.example", false},
		{"https://git.example", "ssh://git.example/x.git", "wss://git.example", false},
		{"https://git.example", "https://git.example/x.git", "wss://git.example/other", false},
		{"https://git.example", "https://git.example/x.git", "https://git.example", false},
	} {
		own, err := parseOrigin(config.PublicURL(c.own))
		e := &nostr.Event{Tags: []nostr.Tag{{"clone", "https://first.example/x.git", c.clone}, {"relays", "wss://first.example", c.relay}}}
		if err != nil || own.namedBy(e) != c.named {
			t.Errorf("%+v: %v", c, err)
		}
	}
}

func FuzzTarget(f *testing.F) {
	npub := nostr.PubKey{1}.Npub()
	for _, rest := range []string{"app.git/info/refs", "a%2Fb.git", "%2e%2e.git", "-", "a%00", "x.GIT", "%F0%9F%A6%80"} {
		f.Add("/" + npub + "/" + rest)
	}
	f.Fuzz(func(t *testing.T, escaped string) {
		target, ok := parseTarget(escaped)
		if !ok {
			return
		}
		paths := []ident.Repo{target.identifier.hashedPath(target.owner)}
		if plain, ok := target.identifier.plainPath(target.owner); ok {
			paths = append(paths, plain)
		}
		for _, path := range paths {
			if parsed, err := ident.ParseRepo(string(path)); parsed != path || string(path.Owner()) != target.owner.Npub() || strings.Count(string(path), "/") != 1 {
				t.Fatalf("%q would be kept at %q: %v", escaped, path, err)
			}
		}
		if again, ok := parseTarget(origin{}.cloneURL(target.owner, target.identifier)); !ok || again.identifier != target.identifier {
			t.Fatalf("the clone URL of %q leads to %q", target.identifier, again.identifier)
		}
	})
}

func FuzzTags(f *testing.F) {
	f.Add("refs/heads/a " + strings.Repeat("1", 40) + ",HEAD refs/heads/a,refs/tags/../x 1,refs/tags/v^{} 2")
	f.Add("M " + nostr.PubKey{}.String() + " 1 defer,m,o x,a 30617:" + nostr.PubKey{}.String() + ":x,clone http://[")
	f.Fuzz(func(t *testing.T, text string) {
		e := &nostr.Event{}
		for written := range strings.SplitSeq(text, ",") {
			e.Tags = append(e.Tags, strings.Fields(written))
		}
		links(e)
		origin{}.namedBy(e)
		rolesByAuthor{e.PubKey: new(parseRoles(e))}.maintainers(e.PubKey)
		l := parseListing(e)
		for name, id := range l.refs {
			if refs.CheckName(name) != nil || !isStateRef(name) || id.IsZero() && !l.malformed {
				t.Fatalf("%q would reach storage", name)
			}
		}
		if l.head != "" && l.refs[l.head].IsZero() {
			t.Fatalf("HEAD would name %q", l.head)
		}
	})
}
