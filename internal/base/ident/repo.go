package ident

import (
	"errors"
	"fmt"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

const (
	maxSegments    = 16
	maxSegmentSize = 240
	maxPathSize    = 512
)

// serverRoutes are first segments that the server answers itself.
var serverRoutes = []string{"healthz", "metrics", ".well-known"}

// Repo is a repository's path, such as "team/app": no ".git", and no slash at either end.
type Repo string

// ParseRepo reads a path as clients and people spell it, with or without outer slashes and ".git".
// The result always names a place inside the directory it is joined to, and outside other repositories.
func ParseRepo(path string) (Repo, error) {
	clean := strings.TrimSuffix(strings.Trim(path, "/"), ".git")
	if err := checkPath(clean); err != nil {
		return "", fmt.Errorf("%.100q is not a repository path: %w", path, err)
	}
	return Repo(clean), nil
}

func checkPath(path string) error {
	if len(path) > maxPathSize || strings.Count(path, "/") >= maxSegments {
		return errors.New("it is too long")
	}
	if !utf8.ValidString(path) || strings.ContainsFunc(path, func(r rune) bool { return r == '\\' || !unicode.IsPrint(r) }) {
		return errors.New("it has a backslash or an unprintable character")
	}
	for segment := range strings.SplitSeq(path, "/") {
		if err := checkSegment(segment); err != nil {
			return err
		}
	}
	return nil
}

func checkSegment(segment string) error {
	switch {
	case segment == "", segment == ".", segment == "..":
		return errors.New(`it has a part that is empty, "." or ".."`)
	case len(segment) > maxSegmentSize:
		return errors.New("it has a part that is too long")
	case segment[0] == '-', segment[0] == '~':
		return errors.New("no part may begin with '-' or '~'")
	case strings.TrimSpace(segment) != segment:
		return errors.New("no part may begin or end with a space")
	case strings.HasSuffix(strings.ToLower(segment), ".git"):
		return errors.New(`".git" may only stand once, at the end`)
	}
	return nil
}

// UnmarshalText is ParseRepo for flags and configuration.
func (r *Repo) UnmarshalText(text []byte) (err error) {
	*r, err = ParseRepo(strings.TrimSpace(string(text)))
	return err
}

// Owner is the first segment, or empty if there is only one.
func (r Repo) Owner() User {
	if owner, _, nested := strings.Cut(string(r), "/"); nested {
		return User(owner)
	}
	return ""
}

// Name is the last segment.
func (r Repo) Name() string { return string(r[strings.LastIndexByte(string(r), '/')+1:]) }

// URLPath is the escaped path of the repository's page, with a leading slash and no ".git".
func (r Repo) URLPath() string { return (&url.URL{Path: "/" + string(r)}).EscapedPath() }

// IsNostr reports whether the path lies under a Nostr key, where only GRASP makes repositories.
func (r Repo) IsNostr() bool { return strings.HasPrefix(strings.ToLower(string(r)), nostrPrefix) }

// Fold is the same for paths that differ only in case. Nostr's identifiers are case-sensitive.
func (r Repo) Fold() Repo {
	if r.IsNostr() {
		return r
	}
	return Repo(strings.ToLower(string(r)))
}

// Among returns the stored path that r means: r itself, or else the only one that differs from it in case.
func (r Repo) Among(stored []Repo) (Repo, bool) {
	if slices.Contains(stored, r) {
		return r, true
	}
	var found Repo
	for _, path := range stored {
		if path.Fold() != r.Fold() {
			continue
		}
		if found != "" && found != path {
			return "", false
		}
		found = path
	}
	return found, found != ""
}

// CheckNew refuses a path that users may not give to a repository.
func (r Repo) CheckNew() error {
	first, _, _ := strings.Cut(string(r), "/")
	switch {
	case r.IsNostr():
		return fmt.Errorf("paths that begin %s are reserved for Nostr keys", nostrPrefix)
	case slices.Contains(serverRoutes, strings.ToLower(first)):
		return fmt.Errorf("the path %s is reserved for the server itself", first)
	case strings.ContainsAny(string(r), "*?[]{}") || strings.HasPrefix(string(r), "!"):
		return fmt.Errorf("%s would be read as a pattern: a repository's path may not begin with ! or hold any of *?[]{}", r)
	}
	return nil
}
