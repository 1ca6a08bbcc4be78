package disk

import (
	"fmt"
	"os"
	"strings"

	"packd/internal/base/filestamp"
	"packd/internal/base/ident"
)

// maxCachedNames bounds the names in all cached folders together.
const maxCachedNames = 200_000

// folder is the names in a directory, by their folded form.
type folder struct {
	stamp filestamp.Stamp
	names map[ident.Repo][]ident.Repo
}

// spellings lists the repositories whose paths differ from this one at most in case.
func (s *Store) spellings(path ident.Repo) ([]ident.Repo, error) {
	found := []string{""}
	for part := range strings.SplitSeq(string(path.Fold())+".git", "/") {
		var deeper []string
		for _, prefix := range found {
			f, err := s.readFolder(s.Root() + prefix)
			if prefix != "" && isOutOfReach(err) {
				continue
			} else if err != nil {
				return nil, fmt.Errorf("look for other spellings of %s: %w", path, err)
			}
			for _, name := range f.names[ident.Repo(part)] {
				deeper = append(deeper, prefix+"/"+string(name))
			}
		}
		found = deeper
	}
	var paths []ident.Repo
	for _, name := range found {
		stored, isRepo := strings.CutSuffix(name[1:], ".git")
		if isRepo && exists(s.Root()+name+"/HEAD") {
			paths = append(paths, ident.Repo(stored))
		}
	}
	return paths, nil
}

// readFolder costs one stat while the directory is unchanged.
func (s *Store) readFolder(dir string) (folder, error) {
	stamp, err := filestamp.Take(dir)
	if err != nil {
		return folder{}, err
	}
	if cached, ok := s.folders.Get(dir); ok && cached.stamp.Matches(stamp) {
		return cached, nil
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return folder{}, err
	}
	f := folder{stamp, map[ident.Repo][]ident.Repo{}}
	for _, entry := range entries {
		name := ident.Repo(entry.Name())
		f.names[name.Fold()] = append(f.names[name.Fold()], name)
	}
	s.folders.Add(dir, f, int64(len(entries))+1)
	return f, nil
}
