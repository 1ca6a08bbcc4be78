// Package stdio runs the three services on standard input and output, in place of Git's own programs.
// It follows Git's configuration, environment and defaults.
package stdio

import (
	"errors"
	"fmt"
	"io"
	"os"

	"packd/internal/base/limits"
	"packd/internal/git/protocol"
	"packd/internal/git/repo"
)

// Call is one run of a service.
type Call struct {
	Dir           string // as the client gave it
	Strict        bool   // try no other spelling of Dir
	Stateless     bool
	AdvertiseOnly bool

	In       io.Reader
	Out, Err io.Writer
}

// open finds the repository and makes it the working directory, which relative paths in Git's
// configuration rely on. With checkOwner it refuses another user's repository, whose hooks and
// configuration would run as this one.
func (c Call) open(checkOwner bool) (*repo.Repo, error) {
	notFound := fmt.Errorf("'%s' does not appear to be a git repository", c.Dir)
	loc, found, err := locate(c.Dir, c.Strict)
	if err != nil {
		return nil, err
	}
	if !found {
		return nil, notFound
	}
	if checkOwner {
		if err := loc.checkOwner(); err != nil {
			return nil, err
		}
	}
	if err := os.Chdir(loc.gitDir); err != nil {
		return nil, err
	}
	r, err := repo.Open(loc.gitDir, repo.Options{GitDefaults: true, Limits: limits.None()})
	if errors.Is(err, repo.ErrNotRepository) {
		return nil, notFound
	}
	return r, err
}

func version() protocol.Version { return protocol.ParseVersion(os.Getenv("GIT_PROTOCOL")) }

func namespace() string { return os.Getenv("GIT_NAMESPACE") }

func agent() string { return os.Getenv("GIT_USER_AGENT") }
