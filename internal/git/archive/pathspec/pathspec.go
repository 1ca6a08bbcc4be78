// Package pathspec selects paths in a tree by the pathspecs of gitglossary(7).
package pathspec

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"packd/internal/base/limits"
	"packd/internal/git/wildmatch"
)

// Item is one pathspec.
type Item struct {
	Source string // as it was written

	path     string
	fixed    string             // the start of path that holds no wildcard
	glob     *wildmatch.Pattern // nil without wildcards
	budget   *wildmatch.Budget
	exclude  bool
	foldCase bool
}

// Set selects the paths that some item includes and none excludes. With no including item, all are included.
type Set []Item

// Memory is the most that Parse takes.
func Memory(specs []string) (size limits.Bytes) {
	for _, spec := range specs {
		if wildmatch.LiteralPrefix(spec) != spec {
			size += wildmatch.Memory(spec, wildmatch.FoldCase)
		}
	}
	return size
}

// Parse reads pathspecs. Once the budget is spent, the set's answers are wrong.
func Parse(budget *wildmatch.Budget, specs []string) (Set, error) {
	set := make(Set, len(specs))
	for i, spec := range specs {
		var err error
		if set[i], err = parseItem(spec); err != nil {
			return nil, fmt.Errorf("pathspec %q: %w", spec, err)
		}
		set[i].budget = budget
	}
	return set, nil
}

func parseItem(spec string) (Item, error) {
	magic, name, err := cutMagic(spec)
	if err != nil {
		return Item{}, err
	}
	item := Item{Source: spec, exclude: slices.Contains(magic, "exclude"), foldCase: slices.Contains(magic, "icase")}
	if item.path, err = normalize(name); err != nil {
		return Item{}, err
	}
	var flags wildmatch.Flags
	if item.foldCase {
		flags |= wildmatch.FoldCase
	}
	if slices.Contains(magic, "glob") {
		flags |= wildmatch.Pathname
	}
	item.fixed = wildmatch.LiteralPrefix(item.path)
	if item.fixed == item.path || slices.Contains(magic, "literal") {
		item.fixed = item.path
	} else {
		item.glob = wildmatch.Compile(item.path, flags)
	}
	return item, nil
}

func cutMagic(spec string) (magic []string, name string, err error) {
	if spec == "" {
		return nil, "", errors.New(`it is empty; "." selects everything`)
	}
	long, isLong := strings.CutPrefix(spec, ":(")
	if !isLong {
		if spec[0] != ':' {
			return nil, spec, nil
		}
		name = strings.TrimLeft(spec[1:], "/!^")
		if strings.ContainsAny(spec[:len(spec)-len(name)], "!^") {
			magic = []string{"exclude"}
		}
		return magic, strings.TrimPrefix(name, ":"), nil
	}
	words, name, closed := strings.Cut(long, ")")
	if !closed {
		return nil, "", errors.New(`its magic lacks the closing ")"`)
	}
	magic = strings.Split(words, ",")
	for _, word := range magic {
		if !slices.Contains([]string{"", "top", "literal", "glob", "icase", "exclude"}, word) {
			return nil, "", fmt.Errorf("the magic %q is not supported", word)
		}
	}
	if slices.Contains(magic, "literal") && slices.Contains(magic, "glob") {
		return nil, "", errors.New(`"literal" and "glob" contradict each other`)
	}
	return magic, name, nil
}

func normalize(name string) (string, error) {
	clean := path.Clean(name)
	switch last := name[strings.LastIndexByte(name, '/')+1:]; {
	case clean == ".":
		return "", nil
	case clean[0] == '/' || strings.HasPrefix(clean+"/", "../"):
		return "", errors.New("it is outside the repository")
	case last == "" || last == "." || last == "..":
		return clean + "/", nil
	}
	return clean, nil
}

// Selects reports whether a path is selected. That of a directory or submodule ends in a slash.
func (s Set) Selects(path string) bool {
	return s.includes(path, (*Item).matches) &&
		!slices.ContainsFunc(s, func(item Item) bool { return item.exclude && item.matches(path) })
}

// MaySelectBelow reports whether a directory, given with its final slash, is worth entering.
func (s Set) MaySelectBelow(dir string) bool { return s.includes(dir, (*Item).mayMatchBelow) }

func (s Set) includes(path string, test func(*Item, string) bool) bool {
	restricted := false
	for i := range s {
		if item := &s[i]; !item.exclude {
			restricted = true
			if test(item, path) {
				return true
			}
		}
	}
	return !restricted
}

func (item *Item) matches(path string) bool {
	if end := len(item.path); item.hasPrefix(path, item.path) &&
		(end == 0 || end == len(path) || path[end] == '/' || path[end-1] == '/') {
		return true
	}
	return item.glob != nil && item.glob.MatchWithin(item.budget, strings.TrimSuffix(path, "/"))
}

func (item *Item) mayMatchBelow(dir string) bool {
	return item.hasPrefix(item.path, dir) || item.hasPrefix(dir, item.fixed)
}

func (item *Item) hasPrefix(text, prefix string) bool {
	return len(text) >= len(prefix) &&
		(text[:len(prefix)] == prefix || item.foldCase && strings.EqualFold(text[:len(prefix)], prefix))
}
