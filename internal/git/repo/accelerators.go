package repo

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"

	"packd/internal/base/filestamp"
)

// packd reads none of the files that make Git faster, but Git's fsck fails on one that is out of date.

// RemoveMultiPackIndex must come before a pack is removed.
func (r *Repo) RemoveMultiPackIndex() error { return r.removeMatching(r.PackDir(), "multi-pack-index") }

// RemoveCommitGraph must come before a commit is removed, or made shallow.
func (r *Repo) RemoveCommitGraph() error {
	return r.removeMatching(filepath.Join(r.ObjectDir(), "info"), "commit-graph")
}

// removeMatching durably removes what begins with prefix in dir.
func (r *Repo) removeMatching(dir, prefix string) error {
	entries, err := os.ReadDir(dir)
	if filestamp.IsAbsent(err) {
		return nil
	}
	removed := false
	for _, entry := range entries {
		if strings.HasPrefix(entry.Name(), prefix) {
			removed = true
			err = cmp.Or(err, r.options.FS.RemoveAll(filepath.Join(dir, entry.Name())))
		}
	}
	if err != nil || !removed {
		return err
	}
	return r.options.FS.SyncDir(dir)
}
