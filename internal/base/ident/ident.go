// Package ident holds the names that every layer shares: users, repositories and protocols.
package ident

import (
	"fmt"
	"regexp"
	"strings"
)

// Protocol is the way a request arrived.
type Protocol string

// The protocols.
const (
	HTTP  Protocol = "http"
	SSH   Protocol = "ssh"
	Git   Protocol = "git"
	Stdio Protocol = "stdio"
	Nostr Protocol = "nostr"
)

// User is a login name.
type User string

// Is reports whether two names are one user's. Case does not matter.
func (u User) Is(other User) bool {
	// The lengths keep letters such as the Kelvin sign from passing for ASCII ones.
	return len(u) == len(other) && strings.EqualFold(string(u), string(other))
}

// Anonymous is the user of a request with no login.
const Anonymous User = ""

// TokenPrefix begins every token, so that scanners can recognise a leaked one.
const TokenPrefix = "packd_"

// nostrPrefix begins every Nostr public key, under which GRASP keeps its repositories.
const nostrPrefix = "npub1"

const maxUserSize = 64

var userPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]*$`)

// ParseUser checks a login name, which is also the first segment of that user's repositories.
func ParseUser(name string) (User, error) {
	switch lower := strings.ToLower(name); {
	case len(name) > maxUserSize || !userPattern.MatchString(name):
		return "", fmt.Errorf("%.80q is not a user name: use up to 64 letters, digits, '.', '_' and '-', starting with a letter or digit", name)
	case strings.HasSuffix(lower, ".git"):
		return "", fmt.Errorf("%q is not a user name: it may not end in .git", name)
	case strings.HasPrefix(lower, nostrPrefix):
		return "", fmt.Errorf("%q is not a user name: names that begin %s are reserved for Nostr keys", name, nostrPrefix)
	}
	return User(name), nil
}

// UnmarshalText is ParseUser for flags and configuration.
func (u *User) UnmarshalText(text []byte) (err error) {
	*u, err = ParseUser(strings.TrimSpace(string(text)))
	return err
}
