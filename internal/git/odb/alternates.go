package odb

import (
	"errors"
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
		if !filestamp.IsAbsent(err) {
			set.lenderErr = errors.Join(set.lenderErr, err)
		}
		own, _ := filepath.EvalSymlinks(set.dirs[0])
		if err != nil || resolved == own || slices.Contains(set.dirs, resolved) {
			return
		}
		dir = resolved
	}
	set.dirs = append(set.dirs, dir)
	if set.watch(AlternatesFile(dir)) && depth <= maxNesting {
		_, lenders, err := ReadAlternates(dir) // as in Git, a file that cannot be read lends nothing
		set.lenderErr = errors.Join(set.lenderErr, err)
		for _, lender := range lenders {
			set.addDir(lender.Dir, depth+1)
		}
	}
}

// AlternatesFile lists the lenders of an object directory.
func AlternatesFile(dir string) string { return filepath.Join(dir, "info", "alternates") }

// Lenders lists all the object directories that dir borrows from.
func Lenders(dir string) ([]string, error) {
	set := &packSet{stamps: map[string]filestamp.Stamp{}}
	set.addDir(dir, 0)
	return set.dirs[1:], set.lenderErr
}

// Alternate is one line of an alternates file.
type Alternate struct {
	Text     string // as written
	Dir      string // the object directory that it names
	Relative bool
}

// ReadAlternates returns the alternates file of an object directory, and the lines that name lenders.
// A missing file is empty.
func ReadAlternates(dir string) (content string, lenders []Alternate, err error) {
	data, err := os.ReadFile(AlternatesFile(dir))
	if filestamp.IsAbsent(err) {
		return "", nil, nil
	}
	for line := range strings.Lines(string(data)) {
		text := strings.TrimRight(line, "\r\n")
		if text == "" || text[0] == '#' {
			continue
		}
		lender := Alternate{Text: text, Dir: text}
		if unquoted, err := strconv.Unquote(text); err == nil && text[0] == '"' {
			lender.Dir = unquoted
		}
		if lender.Relative = !filepath.IsAbs(lender.Dir); lender.Relative {
			lender.Dir = dir + "/" + lender.Dir // not cleaned: ".." must follow symbolic links
		}
		lenders = append(lenders, lender)
	}
	return string(data), lenders, err
}

// AlternateLine writes a path so that it is not taken for a comment or a quotation.
func AlternateLine(path string) string {
	if strings.HasPrefix(path, "#") || strings.HasPrefix(path, `"`) {
		return "./" + path
	}
	return path
}
