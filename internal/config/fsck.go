package config

import (
	"maps"
	"slices"
	"strings"

	"packd/internal/git/fsck"
)

// Fsck is the [fsck] table: the level of each check, for every repository. Keys are as written, in any case.
type Fsck map[fsck.Check]fsck.Level

// Levels returns the table in the form that fsck.Settings.SetLevels takes.
func (f Fsck) Levels() fsck.Levels {
	levels := fsck.Levels{}
	for key, level := range f {
		levels[lowerCase(key)] = lowerCase(level)
	}
	return levels
}

func lowerCase[T ~string](text T) T { return T(strings.ToLower(string(text))) }

// Validate refuses an unknown check or level, and a check that is set twice.
func (f Fsck) Validate() error {
	seen := map[fsck.Check]fsck.Check{}
	for _, key := range slices.Sorted(maps.Keys(f)) {
		check := lowerCase(key)
		if !check.Known() {
			return BadKey(string(key), "is not a check; %s", suggestCheck(check))
		}
		if other, twice := seen[check]; twice {
			return BadKey(string(key), "is the same check as %s: keep one", other)
		}
		seen[check] = key
		var settings fsck.Settings
		if err := settings.SetLevels(fsck.Levels{check: lowerCase(f[key])}); err != nil {
			return BadKey(string(key), "%w", err)
		}
	}
	return nil
}

func suggestCheck(check fsck.Check) string {
	if name, ok := Nearest(string(check), fsck.Checks()); ok {
		return `did you mean "` + name + `"?`
	}
	return "git-fsck(1) lists them under FSCK MESSAGES"
}
