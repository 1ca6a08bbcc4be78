package server

import (
	"context"
	"strings"

	"golang.org/x/crypto/ssh"

	"packd/internal/front/daemon"
	gitssh "packd/internal/front/ssh"
)

func (s *Server) setUpDaemon(context.Context) error {
	s.Listen("git", &s.Settings.Git, daemon.New(s.Host, s.Config))
	return nil
}

func (s *Server) setUpSSH(ctx context.Context) error {
	if s.Settings.SSH == "" {
		return nil
	}
	keys, err := gitssh.HostKeys(ctx, s.DB)
	if err != nil {
		return err
	}
	for _, key := range keys {
		public := strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key.PublicKey())))
		s.Log.Info("ssh host key", "fingerprint", ssh.FingerprintSHA256(key.PublicKey()), "key", public)
	}
	_, lfs, err := s.lfsAPI(ctx)
	if err == nil {
		s.Listen("ssh", &s.Settings.SSH, gitssh.New(s.Host, keys, lfs.Authenticate))
	}
	return err
}
