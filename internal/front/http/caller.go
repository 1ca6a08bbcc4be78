package http

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
	"packd/internal/git/pktline"
	"packd/internal/host"
	"packd/internal/records/account"
)

const (
	retryBusy      = 5 * time.Second
	maxRefusedBody = 4 << 20
)

// Anonymous is a request's caller, whatever login it carries.
func Anonymous(r *http.Request) host.Caller {
	return host.Caller{Protocol: ident.HTTP, Remote: RemoteAddr(r), UserAgent: r.UserAgent()}
}

// Authenticate returns a request's caller by the token in its Authorization header.
// With none the caller is anonymous; a wrong one is refused.
func Authenticate(h *host.Host, r *http.Request) (host.Caller, error) {
	token, given := tokenOf(r)
	if !given {
		return Anonymous(r), nil
	}
	return h.Login(r.Context(), Anonymous(r), token)
}

// tokenOf finds a Bearer token, or one in either half of a Basic login. An empty password is no
// login: Git sends that for a URL with a user name, before it asks its credential helper.
func tokenOf(r *http.Request) (token account.Secret, given bool) {
	if name, password, basic := r.BasicAuth(); basic {
		token = account.Secret(password)
		if !token.WellFormed() && account.Secret(name).WellFormed() {
			token = account.Secret(name)
		}
		return token, !token.Blank()
	}
	header := r.Header.Get("Authorization")
	if scheme, value, _ := strings.Cut(header, " "); strings.EqualFold(scheme, "Bearer") {
		return account.Secret(value), true
	}
	return "", header != ""
}

// Status returns the HTTP status of an error, and sets the headers that go with it.
func Status(header http.Header, err error) int {
	switch host.RefusalOf(err).Kind {
	case host.BadRequest:
		return http.StatusBadRequest
	case host.LoginRequired:
		header.Set("WWW-Authenticate", `Basic realm="packd"`)
		return http.StatusUnauthorized
	case host.Denied:
		return http.StatusForbidden
	case host.NotFound:
		return http.StatusNotFound
	case host.Conflict:
		return http.StatusConflict
	case host.TooLarge:
		return http.StatusRequestEntityTooLarge
	case host.Busy:
		header.Set("Retry-After", strconv.Itoa(int(retryBusy.Seconds())))
		return http.StatusServiceUnavailable
	case host.Locked:
		header.Set("Retry-After", strconv.Itoa(int(throttle.LoginWindow.Seconds())))
		return http.StatusTooManyRequests
	}
	return http.StatusInternalServerError
}

// Fail answers with an error in plain text, which Git shows to its user, and notes it for the log.
func Fail(w http.ResponseWriter, r *http.Request, err error) {
	failWith(w, r, Status(w.Header(), err), err)
}

func failWith(w http.ResponseWriter, r *http.Request, status int, err error) {
	host.Record(r.Context(), err)
	if observe.From(r.Context()).Status != 0 {
		return
	}
	w.Header().Set("Cache-Control", "no-store")
	message := host.Explain(r.Context(), err)
	if status != http.StatusServiceUnavailable || !failInProtocol(w, r, message) {
		http.Error(w, "error: "+message, status)
	}
}

// failInProtocol answers a Git client's POST with an error packet, and reports whether it was one.
// Such clients show nothing of a POST's answer but its status, unless that is 200.
func failInProtocol(w http.ResponseWriter, r *http.Request, message string) bool {
	route, ok := findRoute(r)
	if !ok || route.phase != host.Exchange || !strings.Contains(strings.ToLower(r.UserAgent()), "git/") {
		return false
	}
	_, _ = io.CopyN(io.Discard, r.Body, maxRefusedBody) // the client reads nothing until it has sent all
	w.Header().Set("Content-Type", "application/x-"+route.service+"-result")
	if host.Service(route.service) == host.ReceivePack {
		_, _ = io.WriteString(pktline.NewMux(w, pktline.MaxSize).Band(pktline.BandError), message+"\n")
	} else {
		_ = pktline.SendError(w, message) // the client may be gone
	}
	return true
}

// Redirect sends a request to a renamed repository. rest is the escaped part of the URL's path after the repository's.
func Redirect(w http.ResponseWriter, r *http.Request, to ident.Repo, rest string) {
	location := BaseURL(r).EscapedPath() + to.URLPath() + rest
	if r.URL.RawQuery != "" {
		location += "?" + r.URL.RawQuery
	}
	w.Header().Set("Location", location)
	w.Header().Set("Cache-Control", "no-store") // another repository may take the old path
	w.WriteHeader(http.StatusMovedPermanently)
}
