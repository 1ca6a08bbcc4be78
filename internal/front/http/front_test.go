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

	"packd/internal/base/observe"
	"packd/internal/config"
)

func newFront(log io.Writer, next http.HandlerFunc) *Front {
	return &Front{
		Observer: observe.New(observe.NewLogger(log, false, slog.LevelInfo)), IdleTime: time.Minute, Next: next,
		Proxies: []config.Network{{Prefix: netip.MustParsePrefix("10.0.0.0/8")}},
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

func TestPanicStaysInTheLog(t *testing.T) {
	var log strings.Builder
	answer := httptest.NewRecorder()
	newFront(&log, func(http.ResponseWriter, *http.Request) { panic("inner detail") }).ServeHTTP(answer, httptest.NewRequest("GET", "/", nil))
	id, body := answer.Header().Get("X-Request-Id"), answer.Body.String()
	if answer.Code != http.StatusInternalServerError || id == "" || !strings.Contains(body, id) || strings.Contains(body, "inner detail") {
		t.Errorf("the client got %d %q", answer.Code, body)
	}
	if line := log.String(); !strings.Contains(line, id) || !strings.Contains(line, "inner detail") || strings.Count(line, "\n") != 1 {
		t.Errorf("the log has %q", line)
	}
}
