package fsck

import (
	"fmt"
	"slices"
)

// Check is one of Git's fsck message ids, in lower case.
type Check string

// Level is "error", "warn" or "ignore", as in Git's fsck.<id> settings.
type Level string

// Levels set the severity of checks from outside Git's configuration.
type Levels map[Check]Level

// Checks names the faults that an object can have, as Git spells them.
func Checks() []string {
	var names []string
	for message := range messageCount {
		names = append(names, message.String())
	}
	return names
}

// Known reports whether Git has such a check.
func (c Check) Known() bool {
	_, found := findMessage(string(c))
	return found || slices.Contains(otherMessages, string(c))
}

// SetLevels overrides the severity of each check that is listed.
func (s *Settings) SetLevels(levels Levels) error {
	for check, level := range levels {
		if !check.Known() {
			return fmt.Errorf("unknown fsck check %q", check)
		}
		if err := s.set(string(check), string(level), ""); err != nil {
			return err
		}
	}
	return nil
}

// SetDefaults is SetLevels for only those checks that have no level yet.
func (s *Settings) SetDefaults(levels Levels) error {
	unsetLevels := Levels{}
	for check, level := range levels {
		message, found := findMessage(string(check))
		if !found || s.levels[message] == unset {
			unsetLevels[check] = level
		}
	}
	return s.SetLevels(unsetLevels)
}
