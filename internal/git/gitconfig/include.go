package gitconfig

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"packd/internal/git/wildmatch"
)

const maxIncludeDepth = 10

func (l *loader) include(entry Entry, from string, depth int) error {
	if entry.NoValue {
		return fmt.Errorf("missing value for %q", entry.Key)
	}
	if depth == maxIncludeDepth {
		return fmt.Errorf("includes are nested more than %d deep in %s: do they form a circle?", maxIncludeDepth, from)
	}
	path, err := ExpandPath(entry.Value)
	if err != nil {
		return err
	}
	if !filepath.IsAbs(path) {
		if from == "" {
			return fmt.Errorf("the relative include %q must come from a file", path)
		}
		path = filepath.Dir(from) + "/" + path
	}
	return l.file(path, entry.Origin, depth+1)
}

// includes reports whether entry names a file that is to be read here.
func (l *loader) includes(entry Entry, from string) bool {
	section, condition, name := entry.Split()
	if section != "includeif" || name != "path" {
		return entry.Key == "include.path"
	}
	switch kind, pattern, _ := strings.Cut(condition, ":"); kind {
	case "gitdir":
		return l.gitDir != "" && l.inDirectory(pattern, from, 0)
	case "gitdir/i":
		return l.gitDir != "" && l.inDirectory(pattern, from, wildmatch.FoldCase)
	case "onbranch":
		return l.gitDir != "" && l.onBranch(pattern)
	case "hasconfig":
		pattern, ok := strings.CutPrefix(pattern, "remote.*.url:")
		l.asksForRemotes = l.asksForRemotes || ok
		return ok && slices.ContainsFunc(l.remotes, func(url string) bool { return matches(pattern, url) })
	}
	return false
}

func (l *loader) inDirectory(pattern, from string, flags wildmatch.Flags) bool {
	if expanded, err := ExpandPath(pattern); err == nil {
		pattern = expanded
	}
	if strings.HasPrefix(pattern, "./") {
		pattern = literalGlob.Replace(filepath.Dir(realPath(from))) + pattern[1:]
	} else if !filepath.IsAbs(pattern) {
		pattern = "**/" + pattern
	}
	absolute, _ := filepath.Abs(l.gitDir) // without a working directory nothing matches
	return slices.ContainsFunc([]string{realPath(l.gitDir), absolute}, func(dir string) bool {
		return wildmatch.Match(everythingBelow(pattern), dir, wildmatch.Pathname|flags)
	})
}

// onBranch reads HEAD as a file, so it never matches in a reftable repository.
func (l *loader) onBranch(pattern string) bool {
	head, err := l.read(filepath.Join(l.gitDir, "HEAD"))
	branch, ok := strings.CutPrefix(strings.TrimSpace(string(head)), "ref: refs/heads/")
	return err == nil && ok && branch != ".invalid" && matches(everythingBelow(pattern), branch)
}

func everythingBelow(pattern string) string {
	if strings.HasSuffix(pattern, "/") {
		return pattern + "**"
	}
	return pattern
}

var literalGlob = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`)

func matches(pattern, text string) bool { return wildmatch.Match(pattern, text, wildmatch.Pathname) }

func realPath(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		return resolved
	}
	return path
}

func remoteURLs(entries []Entry) []string {
	var urls []string
	for _, entry := range entries {
		if section, remote, name := entry.Split(); section == "remote" && remote != "" && name == "url" {
			urls = append(urls, entry.Value)
		}
	}
	return urls
}
