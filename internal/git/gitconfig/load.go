package gitconfig

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"

	"packd/internal/base/filestamp"
)

// Load reads a repository's configuration and what it includes. With global it also reads the
// system's and the user's files and the GIT_CONFIG_* variables. An empty gitDir means no repository.
func Load(gitDir, commonDir string, global bool) (*Config, error) {
	l := loader{gitDir: gitDir, commonDir: cmp.Or(commonDir, gitDir), global: global}
	if err := l.all(); err != nil {
		return nil, err
	}
	if l.asksForRemotes { // a condition on remotes looks at all files, later ones too
		l.remotes = remoteURLs(l.config.entries)
		l.config = Config{}
		if err := l.all(); err != nil {
			return nil, err
		}
	}
	return &l.config, nil
}

// Stale reports whether a file that was read, or looked for, has changed.
func (c *Config) Stale() bool {
	return c != nil && slices.ContainsFunc(c.sources, (*source).changed)
}

// source is a file as it was when read.
type source struct {
	path    string
	content []byte
	stamp   atomic.Pointer[filestamp.Stamp]
}

func (s *source) changed() bool {
	if s.stamp.Load().Unchanged(s.path) {
		return false
	}
	now, err := readSource(s.path)
	if err != nil || !bytes.Equal(now.content, s.content) {
		return true
	}
	s.stamp.Store(now.stamp.Load())
	return false
}

func readSource(path string) (*source, error) {
	stamp, err := filestamp.Take(path)
	if err != nil {
		return nil, err
	}
	s := &source{path: path}
	s.stamp.Store(&stamp)
	if stamp.Exists() {
		if s.content, err = os.ReadFile(path); err != nil && !filestamp.IsAbsent(err) {
			return nil, err
		}
	}
	return s, nil
}

type loader struct {
	gitDir, commonDir string
	global            bool
	config            Config
	asksForRemotes    bool
	remotes           []string
}

func (l *loader) all() error {
	if l.global {
		if err := l.outerFiles(); err != nil {
			return err
		}
	}
	if l.gitDir != "" {
		if err := l.repositoryFiles(); err != nil {
			return err
		}
	}
	if !l.global {
		return nil
	}
	entries, err := environmentEntries()
	if err != nil {
		return err
	}
	return l.add(entries, "", Command, 0)
}

func (l *loader) outerFiles() error {
	for origin, paths := range [...][]string{System: systemFiles(), User: userFiles()} {
		for _, path := range paths {
			if err := l.file(path, Origin(origin), 0); err != nil && !errors.Is(err, fs.ErrPermission) {
				return err
			}
		}
	}
	return nil
}

func (l *loader) repositoryFiles() error {
	if err := l.file(filepath.Join(l.commonDir, "config"), Repository, 0); err != nil {
		return err
	}
	if separate, err := l.config.Bool("extensions.worktreeconfig", false); err != nil || !separate {
		return err
	}
	return l.file(filepath.Join(l.gitDir, "config.worktree"), Repository, 0)
}

func (l *loader) read(path string) ([]byte, error) {
	s, err := readSource(path)
	if err != nil {
		return nil, err
	}
	l.config.sources = append(l.config.sources, s)
	return s.content, nil
}

func (l *loader) file(path string, origin Origin, depth int) error {
	content, err := l.read(path)
	if err != nil {
		return err
	}
	parsed, err := Parse(content)
	if err != nil {
		return fmt.Errorf("%w in file %s", err, path)
	}
	return l.add(parsed.entries, path, origin, depth)
}

func (l *loader) add(entries []Entry, from string, origin Origin, depth int) error {
	for _, entry := range entries {
		entry.Origin, entry.Included = origin, depth > 0
		l.config.entries = append(l.config.entries, entry)
		if l.includes(entry, from) {
			if err := l.include(entry, from, depth); err != nil {
				return err
			}
		}
	}
	return nil
}
