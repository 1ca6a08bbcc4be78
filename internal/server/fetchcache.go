package server

import (
	"context"
	"os"
	"path/filepath"

	"packd/internal/git/fetch"
)

func (s *Server) setUpFetchCache(context.Context) error {
	dir := filepath.Join(s.Dir, "tmp")
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	s.Host.FetchCache = fetch.NewCache(fetch.CacheOptions{Dir: dir})
	s.OnClose(func() error {
		s.Host.FetchCache.Close()
		return nil
	})
	return nil
}
