package wildmatch

import (
	"slices"
	"strings"

	"packd/internal/base/limits"
)

const (
	lookupSteps  = 16
	listedMemory = 256 // of an entry in a List, apart from its Pattern
)

// List is the patterns of a file such as .gitignore, numbered from 0. They are filed by their plain
// text, so that a path is tried against few of them. The zero List is empty.
type List struct {
	count        int
	names, paths patternIndex // those without a slash match a path's last name
}

type listed struct {
	*Pattern
	number   int
	dirsOnly bool
}

type patternIndex struct {
	byText      map[string][]listed // no wildcard
	byDirectory map[string][]listed // by the plain directories at the start
	byLastByte  map[byte][]listed
	others      []listed
}

// ListMemory is the most that adding a pattern to a List takes.
func ListMemory(pattern string) limits.Bytes { return listedMemory + Memory(pattern, Pathname) }

// Add appends a pattern in the syntax of gitignore(5), without its "!".
func (l *List) Add(pattern string) {
	pattern, dirsOnly := strings.CutSuffix(pattern, "/")
	index := &l.names
	if strings.Contains(pattern, "/") {
		index = &l.paths
	}
	index.add(listed{Compile(strings.TrimPrefix(pattern, "/"), Pathname), l.count, dirsOnly})
	l.count++
}

func (x *patternIndex) add(p listed) {
	slash := strings.LastIndexByte(p.prefix, '/')
	switch {
	case p.malformed:
	case len(p.steps) == 0:
		x.byText = file(x.byText, p.prefix, p)
	case slash >= 0:
		x.byDirectory = file(x.byDirectory, p.prefix[:slash], p)
	case p.suffix != "":
		x.byLastByte = file(x.byLastByte, p.suffix[len(p.suffix)-1], p)
	default:
		x.others = append(x.others, p)
	}
}

func file[K comparable](files map[K][]listed, key K, p listed) map[K][]listed {
	if files == nil {
		files = map[K][]listed{}
	}
	files[key] = append(files[key], p)
	return files
}

// Matches returns the numbers of the patterns that match a path, in order.
func (l *List) Matches(budget *Budget, path string, isDir bool) []int {
	s := search{budget: budget, isDir: isDir}
	s.index(&l.names, path[strings.LastIndexByte(path, '/')+1:])
	s.index(&l.paths, path)
	slices.Sort(s.found)
	return s.found
}

type search struct {
	budget *Budget
	isDir  bool
	found  []int
}

func (s *search) index(x *patternIndex, text string) {
	s.budget.Spend(lookupSteps + len(text)/bytesPerStep)
	s.try(x.byText[text], text)
	s.try(x.others, text)
	if text != "" {
		s.try(x.byLastByte[text[len(text)-1]], text)
	}
	if x.byDirectory == nil {
		return
	}
	for at := range len(text) {
		if text[at] == '/' && s.budget.Spend(lookupSteps+at/bytesPerStep) {
			s.try(x.byDirectory[text[:at]], text)
		}
	}
}

func (s *search) try(patterns []listed, text string) {
	for _, p := range patterns {
		if p.MatchWithin(s.budget, text) && (s.isDir || !p.dirsOnly) && s.budget.Spend(lookupSteps) {
			s.found = append(s.found, p.number)
		}
	}
}
