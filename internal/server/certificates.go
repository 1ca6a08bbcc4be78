package server

import (
	"context"
	"crypto/rand"

	"packd/internal/base/ident"
	"packd/internal/git/push"
	"packd/internal/git/signature"
)

// setUpCertificates turns signed pushes on. The seed is in the database, so that a nonce holds
// across a restart and on every node.
func (s *Server) setUpCertificates(ctx context.Context) error {
	seed, err := s.DB.Secret(ctx, "cert-nonce-seed", func() ([]byte, error) { return []byte(rand.Text()), nil })
	if err != nil {
		return err
	}
	s.Host.ConfigurePush = func(options *push.Options) {
		user := options.Caller.User
		options.NonceSeed = string(seed)
		options.Keys = func(ctx context.Context) (*signature.Keyring, error) { return s.keysOf(ctx, user) }
	}
	return nil
}

func (s *Server) keysOf(ctx context.Context, user ident.User) (*signature.Keyring, error) {
	keyring := &signature.Keyring{}
	if user == ident.Anonymous {
		return keyring, nil
	}
	keys, err := s.Accounts.Keys(ctx, user)
	if err != nil {
		return nil, err
	}
	for _, key := range keys {
		if err := keyring.Add(string(user), []byte(key.Public)); err != nil {
			return nil, err
		}
	}
	return keyring, nil
}
