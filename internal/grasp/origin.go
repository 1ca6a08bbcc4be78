package grasp

import (
	"fmt"
	"net/url"
	"slices"
	"strings"

	"packd/internal/config"
	"packd/internal/nostr"
)

// origin is this service's name, from the configuration and never from a request.
type origin struct {
	url string
	location
}

// A location is what two URLs must share to name the same place.
type location struct {
	host, port string // port is empty if it is the scheme's own
	path       string // with no trailing slash
}

func parseOrigin(public config.PublicURL) (origin, error) {
	at, ok := locate(string(public), "http")
	if !ok {
		return origin{}, fmt.Errorf("%q is not a URL that announcements can name: give --url, such as https://git.example.org", public)
	}
	return origin{string(public), at}, nil
}

// locate reads a URL of the given scheme or its TLS variant. The path is taken as it is written,
// since some clients do not encode the identifier in it.
func locate(text, scheme string) (location, bool) {
	written, rest, _ := strings.Cut(text, "://")
	usualPort, ok := map[string]string{scheme: "80", scheme + "s": "443"}[strings.ToLower(written)]
	authority, path, _ := strings.Cut(rest, "/")
	parsed, err := url.Parse("//" + authority)
	if !ok || err != nil || parsed.Host != authority || parsed.Hostname() == "" {
		return location{}, false
	}
	at := location{strings.ToLower(parsed.Hostname()), parsed.Port(), strings.TrimRight("/"+path, "/")}
	if at.port == usualPort {
		at.port = ""
	}
	return at, true
}

// namedBy reports whether an announcement lists this service both for Git and as a relay.
func (o origin) namedBy(e *nostr.Event) bool {
	return slices.ContainsFunc(e.Values("clone"), func(text string) bool {
		at, ok := locate(text, "http")
		return ok && at.host == o.host && at.port == o.port && strings.HasPrefix(at.path+"/", o.path+"/")
	}) && slices.ContainsFunc(e.Values("relays"), o.isRelay)
}

func (o origin) isRelay(text string) bool {
	at, ok := locate(text, "ws")
	return ok && at == o.location
}

func (o origin) relayURL() string { return "ws" + strings.TrimPrefix(o.url, "http") }

func (o origin) cloneURL(owner nostr.PubKey, id identifier) string {
	return o.url + "/" + owner.Npub() + "/" + escape(string(id)) + ".git"
}

// nostrURL is what a Nostr Git client clones. It assumes wss:// unless the relay says otherwise.
func (o origin) nostrURL(owner nostr.PubKey, id identifier) string {
	return "nostr://" + owner.Npub() + "/" + escape(strings.TrimPrefix(o.relayURL(), "wss://")) + "/" + escape(string(id))
}

// escape leaves nothing that a URL or a shell would take for syntax.
func escape(text string) string { return strings.ReplaceAll(url.QueryEscape(text), "+", "%20") }
