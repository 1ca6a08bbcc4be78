package stream

import (
	"cmp"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/host"
)

// ParsePath reads a repository's path, in which "~alice/" stands for "alice/" and "~/" for the user's own.
func ParsePath(path string, user ident.User) (ident.Repo, error) {
	if rest, home := strings.CutPrefix(strings.TrimLeft(path, "/"), "~"); home {
		owner, name, _ := strings.Cut(rest, "/")
		path = cmp.Or(owner, string(user), "~") + "/" + name
	}
	repo, err := ident.ParseRepo(path)
	if err != nil {
		return "", host.Refuse(host.NotFound, "%v", err)
	}
	return repo, nil
}
