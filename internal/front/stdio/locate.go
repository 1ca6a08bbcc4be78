package stdio

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"packd/internal/git/gitconfig"
)

// location is where a repository was found. Its paths are absolute and free of links.
type location struct {
	gitDir  string
	gitFile string // the "gitdir:" file that led there, if any
}

// locate tries the spellings of a path that Git does, in Git's order.
func locate(path string, strict bool) (p location, found bool, err error) {
	suffixes := []string{""}
	if !strict {
		suffixes = []string{"/.git", "", ".git/.git", ".git"}
		if trimmed := strings.TrimRight(path, "/"); trimmed != "" {
			path = trimmed
		}
		if path, err = gitconfig.ExpandPath(path); err != nil {
			return p, false, err
		}
	}
	for _, suffix := range suffixes {
		candidate := path + suffix
		if info, err := os.Stat(candidate); err == nil && info.Mode().IsRegular() {
			return followGitFile(candidate, info.Size())
		}
		if isGitDir(candidate) {
			p.gitDir, err = realPath(candidate)
			return p, true, err
		}
	}
	return p, false, nil
}

func followGitFile(path string, size int64) (p location, found bool, err error) {
	const longest = 1 << 20
	var text []byte
	if size <= longest {
		if text, err = os.ReadFile(path); err != nil {
			return p, false, err
		}
	}
	target, ok := strings.CutPrefix(strings.TrimRight(string(text), "\r\n"), "gitdir: ")
	if !ok {
		return p, false, fmt.Errorf("invalid gitfile format: %s", path)
	}
	if p.gitFile, err = realPath(path); err != nil {
		return p, false, err
	}
	if target = relativeTo(filepath.Dir(path), target); !isGitDir(target) {
		return p, false, fmt.Errorf("not a git repository: %s", target)
	}
	p.gitDir, err = realPath(target)
	return p, true, err
}

// relativeTo leaves ".." for the system to resolve, since dir may hold links.
func relativeTo(dir, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return dir + "/" + path
}

func realPath(path string) (string, error) {
	if !filepath.IsAbs(path) {
		workDir, err := os.Getwd()
		if err != nil {
			return "", err
		}
		path = relativeTo(workDir, path)
	}
	return filepath.EvalSymlinks(path)
}

func isGitDir(dir string) bool {
	if info, err := os.Lstat(dir + "/HEAD"); err != nil || info.IsDir() {
		return false
	}
	if common, err := os.ReadFile(dir + "/commondir"); err == nil {
		dir = relativeTo(dir, strings.TrimRight(string(common), "\r\n"))
	}
	for _, name := range []string{"/objects", "/refs"} {
		if info, err := os.Stat(dir + name); err != nil || !info.IsDir() {
			return false
		}
	}
	return true
}
