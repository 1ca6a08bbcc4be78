package server

import (
	"crypto/tls"
	"fmt"
	"log/slog"
	"os"
	"sync"

	"packd/internal/base/textfile"
	"packd/internal/config"
)

// tlsConfig is nil if the server speaks plain HTTP.
func (s *Server) tlsConfig() (*tls.Config, error) {
	settings := s.Data.Config.Current().TLS
	if !settings.Enabled() {
		return nil, nil
	}
	if settings.CertFile == "" {
		return s.acmeConfig(settings), nil
	}
	files := &certificateFiles{paths: [2]config.Path{settings.CertFile, settings.KeyFile}, log: s.Data.Log}
	if err := files.refresh(); err != nil {
		return nil, err
	}
	return &tls.Config{GetCertificate: files.get}, nil
}

// certificateFiles is a certificate and its key, read again whenever either file changes.
type certificateFiles struct {
	paths [2]config.Path
	log   *slog.Logger

	mu      sync.Mutex
	seen    [2]os.FileInfo
	current *tls.Certificate
}

// get keeps the old certificate while the files do not make a pair, as in the middle of a renewal.
func (f *certificateFiles) get(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.refresh(); err != nil {
		f.log.Warn("keeping the old TLS certificate", "error", err)
	}
	return f.current, nil
}

func (f *certificateFiles) refresh() (err error) {
	changed := f.current == nil
	for i, path := range f.paths {
		info, _ := os.Stat(string(path)) // reading reports a missing file
		changed = changed || !sameFile(info, f.seen[i])
		f.seen[i] = info
	}
	if !changed {
		return nil
	}
	var text [2][]byte
	for i, path := range f.paths {
		if text[i], err = textfile.Read(string(path)); err != nil {
			return fmt.Errorf("read a TLS file, which must be PEM text: %w", err)
		}
	}
	pair, err := tls.X509KeyPair(text[0], text[1])
	if err != nil {
		return fmt.Errorf("%s and %s: %w", f.paths[0], f.paths[1], err)
	}
	f.current = &pair
	f.log.Info("loaded the TLS certificate", "file", f.paths[0], "expires", pair.Leaf.NotAfter)
	return nil
}

func sameFile(a, b os.FileInfo) bool {
	if a == nil || b == nil {
		return a == nil && b == nil
	}
	return os.SameFile(a, b) && a.Size() == b.Size() && a.ModTime().Equal(b.ModTime())
}
