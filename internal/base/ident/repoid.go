package ident

import (
	"crypto/rand"
	"regexp"
	"strings"
)

// RepoID names a repository for life, whatever its path.
type RepoID string

// NewRepoID returns an id that was never used.
func NewRepoID() RepoID { return RepoID(strings.ToLower(rand.Text())) }

var repoIDPattern = regexp.MustCompile(`^[a-z2-7]{26,64}$`)

// ParseRepoID reports whether text is an id. An id is safe as a file name.
func ParseRepoID(text string) (RepoID, bool) { return RepoID(text), repoIDPattern.MatchString(text) }
