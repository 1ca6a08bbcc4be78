// Package acmecache keeps ACME keys, certificates and challenges in the database, where backups and other nodes find them.
package acmecache

import (
	"context"

	"golang.org/x/crypto/acme/autocert"

	"packd/internal/records/database"
)

// Schema is the cache's table.
var Schema = database.Schema{Component: "acme", Steps: []database.Step{
	database.SQL(`CREATE TABLE acme_cache (name TEXT PRIMARY KEY, value BYTEA NOT NULL)`),
}}

// Cache is an autocert.Cache.
type Cache struct{ DB *database.DB }

// Get implements autocert.Cache.
func (c Cache) Get(ctx context.Context, name string) (value []byte, err error) {
	found, err := c.DB.Lookup(ctx, `SELECT value FROM acme_cache WHERE name = $1`, []any{name}, &value)
	if err == nil && !found {
		err = autocert.ErrCacheMiss
	}
	return value, err
}

// Put implements autocert.Cache.
func (c Cache) Put(ctx context.Context, name string, value []byte) error {
	return c.DB.Write(ctx, `INSERT INTO acme_cache (name, value) VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = excluded.value`, name, value)
}

// Delete implements autocert.Cache.
func (c Cache) Delete(ctx context.Context, name string) error {
	return c.DB.Write(ctx, `DELETE FROM acme_cache WHERE name = $1`, name)
}
