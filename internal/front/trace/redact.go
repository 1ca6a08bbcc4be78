package trace

import (
	"net/http"
	"net/url"
	"regexp"
	"strings"
)

const hidden = "<hidden>"

var loginInURL = regexp.MustCompile(`://[^/@\s]+@`)

// hideLogins removes the user and password from any URL in a text.
func hideLogins(text string) string {
	if !strings.Contains(text, "://") {
		return text
	}
	return loginInURL.ReplaceAllLiteralString(text, "://"+hidden+"@")
}

// hideQuery removes the values of a URL's query, where signed links keep their secrets, except that of "service".
func hideQuery(link string) string {
	base, query, found := strings.Cut(link, "?")
	if !found {
		return link
	}
	pairs := strings.Split(query, "&")
	for i, pair := range pairs {
		if key, _, hasValue := strings.Cut(pair, "="); !hasValue {
			pairs[i] = hidden
		} else if key != "service" {
			pairs[i] = key + "=" + hidden
		}
	}
	return base + "?" + strings.Join(pairs, "&")
}

func showURL(link *url.URL) string { return hideQuery(link.String()) }

// hideCredential keeps the scheme of an Authorization header.
func hideCredential(value string) string {
	scheme, _, _ := strings.Cut(value, " ")
	switch strings.ToLower(scheme) {
	case "basic", "bearer", "digest", "negotiate", "ntlm", "nostr":
		return scheme + " " + hidden
	}
	return hidden
}

// hasEmptyPassword reports whether an Authorization header has a name alone. The name stays hidden, since it may be a token.
func hasEmptyPassword(value string) bool {
	_, password, ok := (&http.Request{Header: http.Header{"Authorization": {value}}}).BasicAuth()
	return ok && password == ""
}

func hideAll(string) string { return hidden }

// hideChallengeToken keeps a WWW-Authenticate header, unless it is a step of a login that takes several.
func hideChallengeToken(value string) string {
	switch scheme, _, hasToken := strings.Cut(value, " "); strings.ToLower(scheme) {
	case "negotiate", "ntlm":
		if hasToken {
			return scheme + " " + hidden
		}
	}
	return value
}
