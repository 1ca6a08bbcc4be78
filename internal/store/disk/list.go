package disk

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"packd/internal/base/filestamp"
	"packd/internal/base/ident"
)

// Paths lists the directories of the live repositories, sorted.
func (l Layout) Paths() ([]ident.Repo, error) {
	paths, err := l.walk("", nil)
	slices.Sort(paths)
	return paths, err
}

// walk looks at the names below prefix. It follows symbolic links, as serving
// does. The bound on a path's depth ends any cycle.
func (l Layout) walk(prefix string, paths []ident.Repo) ([]ident.Repo, error) {
	entries, err := os.ReadDir(filepath.Join(l.Root(), prefix))
	if prefix != "" && isOutOfReach(err) {
		return paths, nil
	}
	if err != nil {
		return nil, fmt.Errorf("list repositories: %w", err)
	}
	for _, entry := range entries {
		name := prefix + entry.Name()
		if entry.Type().IsRegular() {
			continue
		}
		switch path, invalid := ident.ParseRepo(name); {
		case invalid != nil:
		case string(path) == name:
			if paths, err = l.walk(name+"/", paths); err != nil {
				return nil, err
			}
		case exists(l.Dir(path) + "/HEAD"):
			paths = append(paths, path)
		}
	}
	return paths, nil
}

func isOutOfReach(err error) bool { return filestamp.IsAbsent(err) || errors.Is(err, fs.ErrPermission) }

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// behindBrokenLink reports whether a symbolic link on the way to dir leads nowhere, as it does
// while a disk is not mounted.
func (l Layout) behindBrokenLink(dir string) bool {
	for ; strings.HasPrefix(dir, l.Root()+"/"); dir = filepath.Dir(dir) {
		if _, err := os.Stat(dir); err != nil && exists(dir) {
			return true
		}
	}
	return false
}

// BrokenLink reports whether path is a symbolic link that leads nowhere, and what it says.
func BrokenLink(path string) (target string, broken bool) {
	target, err := os.Readlink(path)
	if err != nil {
		return "", false
	}
	_, err = os.Stat(path)
	return target, filestamp.IsAbsent(err)
}
