package http

import (
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"
	"time"

	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
	"packd/internal/config"
)

func newFront(log io.Writer, next http.HandlerFunc) *Front {
	return &Front{
		Observer: observe.New(observe.NewLogger(log, false, slog.LevelInfo)), IdleTime: time.Minute, Next: next,
		Scheduler: throttle.NewScheduler(limits.Default(), ""),
		Proxies:   []config.Network{{Prefix: netip.MustParsePrefix("10.0.0.0/8")}},
	}
}

func TestForwardedHeadersCountOnlyFromProxies(t *testing.T) {
	front := newFront(io.Discard, func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprint(w, RemoteAddr(r), " ", BaseURL(r), " ", r.URL.EscapedPath())
	})
	for _, c := range []struct{ peer, chain, path, want string }{
		{"192.0.2.9:1", "192.0.2.1", "/git/app", "192.0.2.9 http://example.com /git/app"},
		{"10.0.0.1:1", "192.0.2.7, 192.0.2.1, 10.0.0.2", "/git/a%2Fb", "192.0.2.1 https://example.org/git /a%2Fb"},
		{"[::ffff:10.0.0.1]:1", "[2001:db8::1]:443", "/git", "2001:db8::1 https://example.org/git /"},
		{"10.0.0.1:1", "192.0.2.1, unknown", "/github/app", "10.0.0.1 https://example.org/git /github/app"},
	} {
		request, answer := httptest.NewRequest("GET", c.path, nil), httptest.NewRecorder()
		request.RemoteAddr = c.peer
		request.Header = http.Header{
			"X-Forwarded-For": {c.chain}, "X-Forwarded-Proto": {"https"},
			"X-Forwarded-Host": {"claimed.example, example.org"}, "X-Forwarded-Prefix": {"//git/"},
		}
		front.ServeHTTP(answer, request)
		if answer.Body.String() != c.want {
			t.Errorf("from %s: got %q, want %q", c.peer, answer.Body, c.want)
		}
	}
}

func TestLinksUseTheConfiguredURLThatWasAsked(t *testing.T) {
	front := newFront(io.Discard, func(w http.ResponseWriter, r *http.Request) { fmt.Fprint(w, BaseURL(r), " ", r.URL.Path) })
	front.URL = "https://example.org/git"
	front.OtherURLs = []config.PublicURL{
		"http://inner:8418", "http://example.org/git", "https://example.org/git/old", "https://Other.example:443", "http://[fd00::1]",
	}
	const client, proxy = "192.0.2.9:1", "10.0.0.1:1"
	secure := http.Header{"X-Forwarded-Proto": {"https"}}
	for _, c := range []struct {
		peer, target string
		header       http.Header
		want         string
	}{
		{client, "https://example.org/git/app", nil, "https://example.org/git /app"},
		{client, "http://example.org/git/app", nil, "http://example.org/git /app"},
		{client, "https://example.org/git/old/app", nil, "https://example.org/git/old /app"},
		{client, "http://INNER:8418/git/app", nil, "http://inner:8418 /git/app"},
		{client, "http://other.example/app", nil, "https://Other.example:443 /app"},
		{client, "http://[fd00::1]:80/app", nil, "http://[fd00::1] /app"},
		{client, "http://inner:8419/app", nil, "https://example.org/git /app"},
		{client, "http://inner.stranger.example:8418/git/app", nil, "https://example.org/git /app"},
		{client, "https://inner:8418/app", nil, "https://example.org/git /app"},
		{client, "http://upstream/app", http.Header{"X-Forwarded-Host": {"inner:8418"}}, "https://example.org/git /app"},
		{proxy, "http://inner:8418/app", http.Header{"X-Forwarded-Host": {"other.example"}}, "https://Other.example:443 /app"},
		{proxy, "http://inner:8418/app", http.Header{"X-Forwarded-Host": {"stranger.example"}}, "https://example.org/git /app"},
		{proxy, "http://example.org/app", secure, "https://example.org/git /app"},
		{proxy, "https://example.org/app", http.Header{"X-Forwarded-Prefix": {"/git/old"}}, "https://example.org/git/old /app"},
	} {
		request, answer := httptest.NewRequest("GET", c.target, nil), httptest.NewRecorder()
		request.RemoteAddr = c.peer
		request.Header = c.header
		front.ServeHTTP(answer, request)
		if answer.Body.String() != c.want {
			t.Errorf("%s with %v from %s: got %q, want %q", c.target, c.header, c.peer, answer.Body, c.want)
		}
	}
}

func TestPanicStaysInTheLog(t *testing.T) {
	var log strings.Builder
	answer := httptest.NewRecorder()
	newFront(&log, func(http.ResponseWriter, *http.Request) { panic("inner detail") }).ServeHTTP(answer, httptest.NewRequest("GET", "/", nil))
	id, body := answer.Header().Get("X-Request-Id"), answer.Body.String()
	if answer.Code != http.StatusInternalServerError || id == "" || !strings.Contains(body, id) || strings.Contains(body, "inner detail") {
		t.Errorf("the client got %d %q", answer.Code, body)
	}
	if line := log.String(); !strings.Contains(line, id) || !strings.Contains(line, "inner detail") || strings.Count(line, "\n") != strings.Count(line, " level=") {
		t.Errorf("the log has %q", line)
	}
}

func TestAWriterWithoutDeadlinesIsWarnedOfOnce(t *testing.T) {
	for wrapped, want := range map[bool]int{false: 0, true: 1} {
		var log strings.Builder
		front := newFront(&log, func(http.ResponseWriter, *http.Request) {})
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if wrapped {
				w = struct{ http.ResponseWriter }{w}
			}
			front.ServeHTTP(w, r)
		}))
		for range 3 {
			answer, err := http.Get(server.URL)
			if err != nil {
				t.Fatal(err)
			}
			answer.Body.Close()
		}
		server.Close()
		if got := strings.Count(log.String(), "Unwrap"); got != want {
			t.Errorf("wrapped: %t, and %d warnings in %s", wrapped, got, &log)
		}
	}
}
