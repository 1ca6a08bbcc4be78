// Package gitconfig reads Git's configuration files. It never writes them.
package gitconfig

import (
	"fmt"
	"os"
	"os/user"
	"strings"
)

// Origin says which kind of source set an entry.
type Origin uint8

// The origins, in the order they are read.
const (
	System Origin = iota
	User
	Repository
	Command // GIT_CONFIG_COUNT and GIT_CONFIG_PARAMETERS
)

// Entry is one setting.
type Entry struct {
	Key      string // section and name in lower case, the subsection as written
	Value    string
	NoValue  bool // the name stood alone, which means true
	Origin   Origin
	Included bool // it came through include or includeIf
}

// Split returns the parts of the entry's key.
func (e Entry) Split() (section, subsection, name string) {
	section, name, _ = strings.Cut(e.Key, ".")
	if dot := strings.LastIndexByte(name, '.'); dot >= 0 {
		subsection, name = name[:dot], name[dot+1:]
	}
	return section, subsection, name
}

// Bool reads the entry as a boolean.
func (e Entry) Bool() (bool, error) {
	if e.NoValue {
		return true, nil
	}
	switch strings.ToLower(e.Value) {
	case "true", "yes", "on":
		return true, nil
	case "false", "no", "off", "":
		return false, nil
	}
	number, err := e.Int()
	if err != nil {
		return false, fmt.Errorf("bad boolean config value %q for %q", e.Value, e.Key)
	}
	return number != 0, nil
}

// Int reads the entry as a number, with an optional k, m or g.
func (e Entry) Int() (int64, error) {
	number, ok := ParseScaled(strings.TrimSpace(e.Value), 0)
	if !ok {
		return 0, fmt.Errorf("bad numeric config value %q for %q", e.Value, e.Key)
	}
	return number, nil
}

// Config is a list of settings in which later ones win. It is immutable, and nil is empty.
type Config struct {
	entries []Entry
	sources []*source
}

// Entries returns every setting in order. Do not change the slice.
func (c *Config) Entries() []Entry {
	if c == nil {
		return nil
	}
	return c.entries
}

// Lookup returns the last entry for a key. Its section and name may be in any case.
func (c *Config) Lookup(key string) (Entry, bool) {
	entries := c.Entries()
	for i := len(entries) - 1; i >= 0; i-- {
		if entries[i].is(key) {
			return entries[i], true
		}
	}
	return Entry{}, false
}

func (e Entry) is(key string) bool {
	return len(e.Key) == len(key) && strings.EqualFold(e.Key, key) && e.Key == canonicalKey(key)
}

// Get returns the last value of a key.
func (c *Config) Get(key string) (string, bool) {
	entry, ok := c.Lookup(key)
	return entry.Value, ok
}

// All returns every value of a key, in order.
func (c *Config) All(key string) []string {
	var values []string
	for _, entry := range c.Entries() {
		if entry.is(key) {
			values = append(values, entry.Value)
		}
	}
	return values
}

// Bool returns a key as a boolean, or fallback if it is not set.
func (c *Config) Bool(key string, fallback bool) (bool, error) {
	if entry, ok := c.Lookup(key); ok {
		return entry.Bool()
	}
	return fallback, nil
}

// Int returns a key as a number, or fallback if it is not set.
func (c *Config) Int(key string, fallback int64) (int64, error) {
	if entry, ok := c.Lookup(key); ok {
		return entry.Int()
	}
	return fallback, nil
}

// ExpandPath replaces a leading ~ or ~user with the home directory.
func ExpandPath(path string) (string, error) {
	if !strings.HasPrefix(path, "~") {
		return path, nil
	}
	login, _, _ := strings.Cut(path[1:], "/")
	home := os.Getenv("HOME")
	if login != "" {
		account, err := user.Lookup(login)
		if err != nil {
			return "", fmt.Errorf("cannot expand %q: %w", path, err)
		}
		home = account.HomeDir
	}
	if home == "" {
		return "", fmt.Errorf("cannot expand %q: no home directory", path)
	}
	return home + path[1+len(login):], nil
}

func canonicalKey(key string) string {
	first, last := strings.IndexByte(key, '.'), strings.LastIndexByte(key, '.')
	if first == last {
		return strings.ToLower(key)
	}
	return strings.ToLower(key[:first]) + key[first:last] + strings.ToLower(key[last:])
}
