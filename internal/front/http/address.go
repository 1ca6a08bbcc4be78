package http

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"packd/internal/config"
)

// addresses are the server's roots, as one request finds them.
type addresses struct {
	base       url.URL   // the one that its links use
	configured []url.URL // server.url, if it is set, and then server.other_urls
}

func addressesOf(r *http.Request) addresses {
	at, _ := r.Context().Value(addressKey{}).(addresses)
	return at
}

// BaseURL is the server's root as the request's client sees it, with no trailing slash.
// If server.url is set, it is always one of the configured URLs.
func BaseURL(r *http.Request) *url.URL {
	base := addressesOf(r).base
	return &base
}

// HasOwnOrigin reports whether the request's Origin header names one of the server's addresses.
func HasOwnOrigin(r *http.Request) bool {
	origin, err := url.Parse(r.Header.Get("Origin"))
	if err != nil || origin.Host == "" {
		return false
	}
	isOrigin := func(own url.URL) bool { return own.Scheme == origin.Scheme && NamesHost(*origin, own) }
	at := addressesOf(r)
	return isOrigin(at.base) || slices.ContainsFunc(at.configured, isOrigin)
}

// addresses picks the configured URL that the request came to, else server.url, else what the request says.
func (f *Front) addresses(r *http.Request, proxied bool) addresses {
	var configured []url.URL
	for _, text := range append([]config.PublicURL{f.URL}, f.OtherURLs...) {
		if own, err := url.Parse(string(text)); err == nil && text != "" {
			configured = append(configured, *own)
		}
	}
	asked := askedBase(r, proxied)
	base, found := closest(configured, asked, r.URL.Path)
	switch {
	case found:
	case f.URL != "" && len(configured) > 0:
		base = configured[0]
	default:
		base = asked
	}
	return addresses{base, configured}
}

// askedBase is the root that the client, or a trusted proxy, says the request was sent to.
func askedBase(r *http.Request, proxied bool) url.URL {
	base := url.URL{Scheme: "http", Host: r.Host}
	if r.TLS != nil || proxied && forwarded(r, "X-Forwarded-Proto") == "https" {
		base.Scheme = "https"
	}
	if proxied {
		base.Host = cmp.Or(forwarded(r, "X-Forwarded-Host"), r.Host)
		if prefix := strings.Trim(forwarded(r, "X-Forwarded-Prefix"), `/\`); prefix != "" {
			base.Path = "/" + prefix
		}
	}
	return base
}

// closest picks, of the URLs with the host that was asked for, the one with the longest prefix
// that fits, and then the one with the same scheme. A proxy may hide either, so neither is required.
func closest(configured []url.URL, asked url.URL, path string) (url.URL, bool) {
	candidates := slices.DeleteFunc(slices.Clone(configured), func(own url.URL) bool {
		downgrades := asked.Scheme == "https" && own.Scheme != "https"
		return downgrades || !NamesHost(asked, own)
	})
	if len(candidates) == 0 {
		return url.URL{}, false
	}
	prefixFit := func(own url.URL) int {
		if own.Path == asked.Path || isUnder(path, own.Path) {
			return len(own.Path)
		}
		return -1
	}
	schemeFit := func(own url.URL) int {
		if own.Scheme == asked.Scheme {
			return 1
		}
		return 0
	}
	return slices.MaxFunc(candidates, func(a, b url.URL) int {
		return cmp.Or(cmp.Compare(prefixFit(a), prefixFit(b)), cmp.Compare(schemeFit(a), schemeFit(b)))
	}), true
}

// NamesHost reports whether asked has the host and port of own. Either may leave out the usual port of own's scheme.
func NamesHost(asked, own url.URL) bool {
	usual := "80"
	if own.Scheme == "https" {
		usual = "443"
	}
	return strings.EqualFold(asked.Hostname(), own.Hostname()) && cmp.Or(asked.Port(), usual) == cmp.Or(own.Port(), usual)
}

func isUnder(path, prefix string) bool { return strings.HasPrefix(path+"/", prefix+"/") }

// stripPrefix takes the prefix off the path, unless a proxy already has.
func stripPrefix(r *http.Request, prefix string) {
	if prefix == "" || !isUnder(r.URL.Path, prefix) {
		return
	}
	stripped := *r.URL
	stripped.Path = cmp.Or(strings.TrimPrefix(r.URL.Path, prefix), "/")
	stripped.RawPath = strings.TrimPrefix(r.URL.RawPath, prefix)
	r.URL = &stripped
}
