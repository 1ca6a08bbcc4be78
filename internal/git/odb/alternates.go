package odb

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"packd/internal/base/filestamp"
)

// maxNesting is how deep Git follows alternates of alternates.
const maxNesting = 5

func (set *packSet) addDir(dir string, depth int) {
	if depth > 0 {
		resolved, err := filepath.EvalSymlinks(dir)
		own, _ := filepath.EvalSymlinks(set.dirs[0])
		if err != nil || resolved == own || slices.Contains(set.dirs, resolved) {
			return
		}
		dir = resolved
	}
	set.dirs = append(set.dirs, dir)
	if set.watch(alternatesFile(dir)) && depth <= maxNesting {
		for _, lender := range readAlternates(dir) {
			set.addDir(lender, depth+1)
		}
	}
}

func alternatesFile(dir string) string { return filepath.Join(dir, "info", "alternates") }

// Lenders lists all the object directories that dir borrows from.
func Lenders(dir string) []string {
	set := &packSet{stamps: map[string]filestamp.Stamp{}}
	set.addDir(dir, 0)
	return set.dirs[1:]
}

func readAlternates(dir string) []string {
	content, err := os.ReadFile(alternatesFile(dir))
	if err != nil {
		return nil
	}
	var lenders []string
	for line := range strings.Lines(string(content)) {
		if line = strings.TrimRight(line, "\r\n"); line == "" || line[0] == '#' {
			continue
		}
		if unquoted, err := strconv.Unquote(line); err == nil && line[0] == '"' {
			line = unquoted
		}
		if !filepath.IsAbs(line) {
			line = dir + "/" + line // not cleaned: ".." must follow symbolic links
		}
		lenders = append(lenders, line)
	}
	return lenders
}
