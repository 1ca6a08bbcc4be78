package server

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	githttp "packd/internal/front/http"
)

const (
	maxHeaderTime = 30 * time.Second // in total, so that headers cannot be trickled
	maxHeaderSize = 64 << 10
	keepAliveTime = 2 * time.Minute
)

type httpTransport struct {
	server   *http.Server
	handlers sync.RWMutex // read-locked by each request, hijacked ones too
}

func (s *Server) newHTTPTransport(handler http.Handler, secure *tls.Config) *httpTransport {
	t := &httpTransport{}
	idle := s.Host.Limits.IdleTime
	t.server = &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			t.handlers.RLock()
			defer t.handlers.RUnlock()
			if r.Context().Err() == nil {
				handler.ServeHTTP(w, r)
			} else {
				http.Error(w, "error: the server is stopping", http.StatusServiceUnavailable)
			}
		}),
		TLSConfig:         secure,
		ConnContext:       githttp.ConnContext,
		ReadHeaderTimeout: min(maxHeaderTime, idle),
		IdleTimeout:       min(keepAliveTime, idle),
		MaxHeaderBytes:    maxHeaderSize,
		HTTP2:             &http.HTTP2Config{MaxConcurrentStreams: 32, WriteByteTimeout: idle},
		ErrorLog:          slog.NewLogLogger(s.Data.Log.Handler(), slog.LevelWarn),
	}
	return t
}

func (t *httpTransport) Serve(ctx context.Context, l net.Listener) (err error) {
	t.server.BaseContext = func(net.Listener) context.Context { return ctx }
	if t.server.TLSConfig != nil {
		err = t.server.ServeTLS(l, "", "")
	} else {
		err = t.server.Serve(l)
	}
	if !errors.Is(err, net.ErrClosed) && !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	<-ctx.Done()
	t.server.Close()
	t.handlers.Lock()
	defer t.handlers.Unlock()
	return err
}

func (t *httpTransport) Drain(ctx context.Context) {
	_ = t.server.Shutdown(ctx) // what is left when ctx ends is cut off by Serve
}
