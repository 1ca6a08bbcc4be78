package config

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"packd/internal/base/ident"
	"packd/internal/git/refs"
)

// pattern is a glob over names with slashes. A leading "!" makes it an exception to those before it.
type pattern struct {
	written string
	glob    string
	except  bool
}

func (p pattern) String() string { return p.written }

func (p *pattern) parse(text []byte, normalize func(string) string) error {
	p.written = strings.TrimSpace(string(text))
	p.glob, p.except = strings.CutPrefix(p.written, "!")
	if p.glob == "" {
		return errors.New("a pattern may not be empty")
	}
	// Otherwise one more slash in a name would be enough to escape "refs/heads/*".
	if p.glob = normalize(p.glob); p.glob == "*" || strings.HasSuffix(p.glob, "/*") {
		p.glob += "/**"
	}
	if !doublestar.ValidatePattern(p.glob) {
		return fmt.Errorf(`%q is not a pattern: close each [ and {, or put a \ before it`, p.written)
	}
	return nil
}

func (p pattern) matches(name string) bool { return doublestar.MatchUnvalidated(p.glob, name) }

func (p pattern) isException() bool { return p.except }

type matcher interface {
	matches(name string) bool
	isException() bool
}

// match applies the last pattern that fits. If none does, the answer is fallback.
func match[P matcher](patterns []P, name string, fallback bool) bool {
	for i := len(patterns) - 1; i >= 0; i-- {
		if patterns[i].matches(name) {
			return !patterns[i].isException()
		}
	}
	return fallback
}

// startsFromAll reports whether a list is empty or begins with an exception.
func startsFromAll[P matcher](patterns []P) bool {
	return len(patterns) == 0 || patterns[0].isException()
}

// RepoPattern matches repository paths, in any case, since a file system may ignore it.
type RepoPattern struct{ pattern }

// UnmarshalText reads a pattern, with or without outer slashes and ".git".
func (p *RepoPattern) UnmarshalText(text []byte) error {
	return p.parse(text, func(glob string) string {
		if group, ok := strings.CutSuffix(glob, "/"); ok && !strings.HasSuffix(group, ".git") {
			glob = group + "/**"
		}
		return strings.TrimSuffix(strings.Trim(strings.ToLower(glob), "/"), ".git")
	})
}

// RepoPatterns choose repositories. The empty list is all of them.
type RepoPatterns []RepoPattern

// Match reports whether the list holds a repository.
func (list RepoPatterns) Match(path ident.Repo) bool {
	return match(list, strings.ToLower(string(path)), startsFromAll(list))
}

// RefPattern matches full ref names.
type RefPattern struct{ pattern }

// UnmarshalText refuses a pattern that no full name could match.
func (p *RefPattern) UnmarshalText(text []byte) error {
	err := p.parse(text, func(glob string) string {
		if strings.HasSuffix(glob, "/") {
			return glob + "**"
		}
		return glob
	})
	if err != nil || strings.HasPrefix(p.glob, "refs/") || strings.HasPrefix(p.glob, "**") || strings.HasPrefix(p.glob, "*/") || p.glob[0] == '{' {
		return err
	}
	short := strings.TrimPrefix(strings.TrimLeft(p.written, "!/"), "refs/")
	if !strings.HasPrefix(short, "heads/") && !strings.HasPrefix(short, "tags/") {
		short = "heads/" + short
	}
	return fmt.Errorf("%q is not a full ref name; did you mean %q?", p.written, "refs/"+short)
}

// RefPatterns choose refs. The empty list is all of them.
type RefPatterns []RefPattern

// Match reports whether the list holds a ref.
func (list RefPatterns) Match(name refs.Name) bool {
	return match(list, string(name), startsFromAll(list))
}

// Excepts reports whether the list names a ref in order to leave it out.
func (list RefPatterns) Excepts(name refs.Name) bool { return !match(list, string(name), true) }

// Prefix begins every name that the list holds.
func (list RefPatterns) Prefix() string {
	if startsFromAll(list) {
		return "refs/"
	}
	prefix := list[0].glob
	if at := strings.IndexAny(prefix, `*?[{\`); at >= 0 {
		prefix = strings.TrimSuffix(prefix[:at], "/") // "a/**" matches "a" too
	}
	for _, p := range list {
		for !p.except && !strings.HasPrefix(p.glob, prefix) {
			prefix = prefix[:len(prefix)-1]
		}
	}
	return prefix
}

// PathPattern matches the paths of files as .gitignore does: without a slash at any depth, and a
// directory stands for all that is in it. Case is ignored, as many checkouts ignore it.
type PathPattern struct {
	pattern
	directory bool // written with a final slash
}

// UnmarshalText reads a pattern.
func (p *PathPattern) UnmarshalText(text []byte) error {
	return p.parse(text, func(glob string) string {
		glob, p.directory = strings.CutSuffix(strings.ToLower(glob), "/")
		if !strings.Contains(glob, "/") {
			return "**/" + glob
		}
		return strings.TrimPrefix(strings.TrimPrefix(glob, "./"), "/")
	})
}

func (p PathPattern) matches(path string) bool {
	return !p.directory && p.pattern.matches(path) || doublestar.MatchUnvalidated(p.glob+"/**/*", path)
}

// PathPatterns choose files. The empty list is none.
type PathPatterns []PathPattern

// Find returns the pattern by which the list holds a file.
func (list PathPatterns) Find(path string) (PathPattern, bool) { return list.find(path, false) }

// FindSubmodule is Find for a submodule, which is a directory once it is checked out.
func (list PathPatterns) FindSubmodule(path string) (PathPattern, bool) { return list.find(path, true) }

func (list PathPatterns) find(path string, isDir bool) (PathPattern, bool) {
	if len(list) == 0 {
		return PathPattern{}, false
	}
	path = strings.ToLower(path)
	for i := len(list) - 1; i >= 0; i-- {
		if list[i].matches(path) || isDir && list[i].pattern.matches(path) {
			return list[i], !list[i].except
		}
	}
	return list[0], list[0].except
}

// Regexp is a regular expression in Go's syntax.
type Regexp struct{ *regexp.Regexp }

// UnmarshalText compiles the expression.
func (r *Regexp) UnmarshalText(text []byte) (err error) {
	if r.Regexp, err = regexp.Compile(string(text)); err != nil {
		return fmt.Errorf(`%w; write an RE2 expression such as '^[A-Z]+-\d+', which has no look-ahead or back-references`, err)
	}
	return nil
}
