package catalog

import (
	"io/fs"

	"packd/internal/base/ident"
)

// pathError is fs.ErrNotExist or fs.ErrExist, in words that name a repository.
type pathError struct {
	text string
	kind error
}

func (e pathError) Error() string { return e.text }
func (e pathError) Unwrap() error { return e.kind }

// NotFound is the fs.ErrNotExist for a path.
func NotFound(path ident.Repo) error {
	return pathError{"there is no repository " + string(path), fs.ErrNotExist}
}

// Taken is the fs.ErrExist for a path that another repository's is in the way of.
func Taken(path, other ident.Repo) error {
	text := "there is already a repository " + string(other)
	if path != other {
		text += ", and paths may not differ only in case"
	}
	return pathError{text, fs.ErrExist}
}

// Changed is the fs.ErrNotExist for an entry that is out of date.
func Changed(e Entry) error {
	return pathError{string(e.Path) + " was renamed, removed or restored meanwhile", fs.ErrNotExist}
}
