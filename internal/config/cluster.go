package config

import (
	"errors"
	"net/url"
	"strings"

	"packd/internal/base/limits"
)

// Cluster is the [cluster] table. With it, PostgreSQL and a bucket hold everything, and the disk is a cache.
type Cluster struct {
	Postgres  PostgresURL  `toml:"postgres"`
	S3        BucketURL    `toml:"s3"`
	NodeURL   PublicURL    `toml:"node_url"`
	CacheSize limits.Bytes `toml:"cache_size"`
}

// SetDefaults fills in what the table leaves out.
func (c *Cluster) SetDefaults() { c.CacheSize = 20 << 30 }

// Validate requires both engines.
func (c *Cluster) Validate() error {
	switch {
	case c.Postgres == "":
		return errors.New(`a cluster needs postgres = "postgres://USER@HOST/DATABASE"`)
	case c.S3.Bucket == "":
		return errors.New(`a cluster needs s3 = "https://HOST/BUCKET"`)
	case c.CacheSize <= 0:
		return BadKey("cache_size", "must be above zero")
	}
	return nil
}

// PostgresURL names a database. It may hold a password, so it is never shown.
type PostgresURL string

// UnmarshalText reads a postgres:// URL.
func (u *PostgresURL) UnmarshalText(text []byte) error {
	written := strings.TrimSpace(string(text))
	if !strings.HasPrefix(written, "postgres://") && !strings.HasPrefix(written, "postgresql://") {
		return errors.New(`not a PostgreSQL URL: write one like "postgres://packd@db.example.org/packd"`)
	}
	*u = PostgresURL(written)
	return nil
}

// BucketURL is an S3 endpoint, a bucket, and the start of every key in it.
type BucketURL struct {
	Host   string
	Secure bool
	Bucket string
	Prefix string // empty, or with a final slash
}

// UnmarshalText reads http[s]://HOST/BUCKET[/PREFIX].
func (u *BucketURL) UnmarshalText(text []byte) error {
	parsed, err := url.Parse(strings.TrimRight(strings.TrimSpace(string(text)), "/"))
	switch {
	case err != nil, parsed.Scheme != "http" && parsed.Scheme != "https", parsed.Host == "", parsed.Path == "", parsed.RawQuery != "":
		return errors.New(`not an endpoint with a bucket: write one like "https://s3.eu-west-1.amazonaws.com/my-bucket"`)
	case parsed.User != nil:
		return errors.New("the keys belong in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, not in the URL")
	}
	*u = BucketURL{Host: parsed.Host, Secure: parsed.Scheme == "https"}
	u.Bucket, u.Prefix, _ = strings.Cut(parsed.Path[1:]+"/", "/")
	return nil
}
