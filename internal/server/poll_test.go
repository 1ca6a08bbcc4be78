package server

import (
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"packd/internal/base/observe"
	"packd/internal/config"
	"packd/internal/records/account"
	"packd/internal/store"
)

// BenchmarkPollOverhead is what a poll's two requests cost apart from the network and the refs:
// routing, login, access, opening the repository, logging and metrics.
func BenchmarkPollOverhead(b *testing.B) {
	log := observe.NewLogger(io.Discard, false, slog.LevelInfo)
	s, err := New(b.Context(), Options{Dir: b.TempDir(), Config: config.Fixed(config.Default()), Log: log})
	if err != nil {
		b.Fatal(err)
	}
	defer s.Close()
	token, err := s.Data.Accounts.AddUser(b.Context(), "alice", false, nil, account.TokenOptions{})
	if err == nil {
		err = s.Data.Store.Create(b.Context(), store.Creation{Path: "team/app", Records: account.GrantCreator("alice")})
	}
	if err != nil {
		b.Fatal(err)
	}
	handler := s.Handler()
	ask := func(method, route, body string) {
		request, _ := http.NewRequest(method, "/team/app.git/"+route, strings.NewReader(body))
		request.SetBasicAuth("alice", string(token))
		request.Header.Set("Git-Protocol", "version=2")
		request.Header.Set("Content-Type", "application/x-git-upload-pack-request")
		answer := httptest.NewRecorder()
		handler.ServeHTTP(answer, request)
		if answer.Code != http.StatusOK || !strings.HasSuffix(answer.Body.String(), "0000") {
			b.Fatalf("%d %s", answer.Code, answer.Body)
		}
	}
	b.ReportAllocs()
	for b.Loop() {
		ask("GET", "info/refs?service=git-upload-pack", "")
		ask("POST", "git-upload-pack", "0014command=ls-refs\n0000")
	}
}
