package fsck

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"packd/internal/git/gitconfig"
	"packd/internal/git/object"
)

const defaultMaxName = 4096

// Settings say how severe each fault is. The zero value is Git's default for a push.
type Settings struct {
	// Warn receives what is reported but not refused, one call at a time. It may be nil.
	Warn func(string)

	lenient bool
	levels  [messageCount]severity
	skip    map[object.ID]struct{}
	maxName int
	unknown []string // keys that name no fault
}

func (s *Settings) severity(message MessageID) severity {
	switch {
	case s.levels[message] != unset:
		return s.levels[message]
	case s.lenient && messages[message].harmless:
		return ignore
	case s.lenient && message.inPerson():
		return warnOnce
	}
	return messages[message].severity
}

// SettingsFrom reads the keys below a prefix such as "receive.fsck". Relative paths start at gitDir.
// Lenient settings pass the harmless faults and malformed people of old histories, and what the plain fsck.* keys allow.
func SettingsFrom(cfg *gitconfig.Config, gitDir, prefix string, lenient bool) (Settings, error) {
	settings, prefixes := Settings{lenient: lenient}, []string{prefix + "."}
	if lenient {
		prefixes = []string{"fsck.", prefix + "."}
	}
	for _, prefix := range prefixes {
		for _, entry := range cfg.Entries() {
			if name, ok := strings.CutPrefix(entry.Key, prefix); ok {
				if err := settings.set(name, entry.Value, gitDir); err != nil {
					return Settings{}, fmt.Errorf("%s: %w", entry.Key, err)
				}
			}
		}
	}
	return settings, nil
}

func (s *Settings) set(name, value, gitDir string) error {
	if name == "skiplist" {
		return s.readSkipList(value, gitDir)
	}
	message, known := findMessage(name)
	if !known {
		if !slices.Contains(otherMessages, name) {
			s.unknown = append(s.unknown, name)
		}
		return nil
	}
	if level, length, ok := strings.Cut(value, ":"); ok && message == largePathname {
		size, err := gitconfig.Entry{Key: name, Value: length}.Int()
		if err != nil {
			return err
		}
		value = level
		s.maxName = int(size)
	}
	level := map[string]severity{"ignore": ignore, "warn": warn, "error": refuse}[value]
	switch {
	case level == unset:
		return fmt.Errorf("unknown fsck message type %q: use error, warn or ignore", value)
	case level != refuse && messages[message].severity == fatal:
		return fmt.Errorf("Cannot demote %s to %s", name, value) //nolint:staticcheck // Git's words
	}
	s.levels[message] = level
	return nil
}

// readSkipList adds the ids in a file, one to a line, with # comments.
func (s *Settings) readSkipList(setting, gitDir string) error {
	path, err := gitconfig.ExpandPath(setting)
	if err != nil {
		return err
	}
	if !filepath.IsAbs(path) {
		path = filepath.Join(gitDir, path)
	}
	data, err := os.ReadFile(path)
	if err != nil {
		return fmt.Errorf("could not open object name list: %s: %w", setting, errors.Unwrap(err)) // the pusher reads this: no full path
	}
	if s.skip == nil {
		s.skip = map[object.ID]struct{}{}
	}
	for line := range strings.Lines(strings.TrimPrefix(string(data), "\ufeff")) {
		line, _, _ = strings.Cut(line, "#")
		if line = strings.TrimSpace(line); line == "" {
			continue
		}
		id, err := object.ParseID(line)
		if err != nil {
			return fmt.Errorf("invalid object name: %.80s", line)
		}
		s.skip[id] = struct{}{}
	}
	return nil
}
