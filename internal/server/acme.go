package server

import (
	"context"
	"crypto/tls"
	"database/sql"

	"golang.org/x/crypto/acme"
	"golang.org/x/crypto/acme/autocert"

	"packd/internal/base/version"
	"packd/internal/config"
	"packd/internal/records/database"
)

var acmeSchema = []string{`CREATE TABLE acme_cache (name TEXT PRIMARY KEY, value BYTEA NOT NULL)`}

// acmeConfig gets and renews certificates by the tls-alpn-01 challenge, which needs no second port.
func (s *Server) acmeConfig(ctx context.Context, settings config.TLS) (*tls.Config, error) {
	if err := s.DB.Migrate(ctx, "acme", acmeSchema); err != nil {
		return nil, err
	}
	manager := &autocert.Manager{
		Prompt:     autocert.AcceptTOS, // the configuration must say so
		HostPolicy: autocert.HostWhitelist(settings.ACMEDomains...),
		Email:      settings.ACMEEmail,
		Cache:      acmeCache{s.DB},
		Client:     &acme.Client{DirectoryURL: settings.ACMEDirectory, UserAgent: version.Agent()},
	}
	if manager.Client.DirectoryURL == "" {
		manager.Client.DirectoryURL = autocert.DefaultACMEDirectory
	}
	return manager.TLSConfig(), nil
}

// acmeCache keeps keys, certificates and challenges in the database, where backups and other nodes find them.
type acmeCache struct{ db *database.DB }

func (c acmeCache) Get(ctx context.Context, name string) (value []byte, err error) {
	found, err := c.db.Lookup(ctx, `SELECT value FROM acme_cache WHERE name = $1`, []any{name}, &value)
	if err == nil && !found {
		err = autocert.ErrCacheMiss
	}
	return value, err
}

func (c acmeCache) Put(ctx context.Context, name string, value []byte) error {
	return c.change(ctx, `INSERT INTO acme_cache (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = excluded.value`, name, value)
}

func (c acmeCache) Delete(ctx context.Context, name string) error {
	return c.change(ctx, `DELETE FROM acme_cache WHERE name = $1`, name)
}

func (c acmeCache) change(ctx context.Context, statement string, args ...any) error {
	return c.db.Transact(ctx, func(tx *sql.Tx) error {
		_, err := tx.ExecContext(ctx, statement, args...)
		return err
	})
}
