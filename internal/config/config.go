// Package config reads packd.toml.
//
// A table is a struct with toml tags. Its fields may be strings, booleans, integers, limits.Bytes,
// time.Duration, any encoding.TextUnmarshaler, further tables, and slices, maps or pointers of
// these. A table may have the methods SetDefaults(), called before its keys are read, and
// Validate() error, called afterwards. Every error is reported with its file and line.
package config

import (
	"reflect"

	"packd/internal/base/limits"
)

// FileName is the configuration's name in a data directory.
const FileName = "packd.toml"

// Config is the whole file. It is not changed once loaded.
type Config struct {
	Server Server        `toml:"server" reload:"restart"`
	Limits limits.Limits `toml:"limits"`
	Log    Log           `toml:"log" reload:"restart"`
	TLS    TLS           `toml:"tls" reload:"restart"`
	Daemon Daemon        `toml:"daemon"`
	Hooks  Hooks         `toml:"hooks"`
	Grasp  Grasp         `toml:"grasp"`
	Fsck   Fsck          `toml:"fsck"`

	Cluster *Cluster `toml:"cluster" reload:"restart"` // nil: one machine

	Maintenance Maintenance `toml:"maintenance"`

	Rules    []Rule    `toml:"rule"`
	Policy   *Policy   `toml:"policy"` // nil: no service is asked
	Webhooks []Webhook `toml:"webhook"`
	Push     Push      `toml:"push"`
}

// Default returns the configuration of an empty file.
func Default() *Config {
	cfg := &Config{Limits: limits.Default()}
	setDefaults(reflect.ValueOf(cfg).Elem())
	return cfg
}

// Validate checks that every limit is positive, and what spans several tables.
func (c *Config) Validate() error {
	for field, value := range reflect.ValueOf(c.Limits).Fields() {
		if value.Int() <= 0 {
			return BadKey("limits."+field.Tag.Get("toml"), "must be above zero; to lift a limit, make it large")
		}
	}
	if c.Limits.Memory < limits.MinMemory {
		return BadKey("limits.memory", "must be at least %s", limits.MinMemory)
	}
	return checkWebhooks(c.Webhooks)
}

// Parse reads a configuration. The name is for messages, and is where relative paths start from.
func Parse(name string, data []byte) (*Config, error) {
	cfg := Default()
	if err := decodeFile(name, data, cfg); err != nil {
		return nil, err
	}
	return cfg, nil
}
