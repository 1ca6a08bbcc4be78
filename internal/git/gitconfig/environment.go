package gitconfig

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

func systemFiles() []string {
	if off, _ := (Entry{Value: os.Getenv("GIT_CONFIG_NOSYSTEM")}).Bool(); off {
		return nil
	}
	if path, ok := os.LookupEnv("GIT_CONFIG_SYSTEM"); ok {
		return []string{path}
	}
	return []string{"/etc/gitconfig"}
}

func userFiles() []string {
	if path, ok := os.LookupEnv("GIT_CONFIG_GLOBAL"); ok {
		return []string{path}
	}
	home, xdg := os.Getenv("HOME"), os.Getenv("XDG_CONFIG_HOME")
	var paths []string
	if home != "" || xdg != "" {
		paths = append(paths, filepath.Join(cmp.Or(xdg, filepath.Join(home, ".config")), "git", "config"))
	}
	if home != "" {
		paths = append(paths, filepath.Join(home, ".gitconfig"))
	}
	return paths
}

func environmentEntries() ([]Entry, error) {
	count, err := strconv.ParseUint(cmp.Or(os.Getenv("GIT_CONFIG_COUNT"), "0"), 10, 31)
	if err != nil {
		return nil, errors.New("GIT_CONFIG_COUNT is not a count")
	}
	var entries []Entry
	for i := range count {
		key, hasKey := os.LookupEnv(fmt.Sprint("GIT_CONFIG_KEY_", i))
		value, hasValue := os.LookupEnv(fmt.Sprint("GIT_CONFIG_VALUE_", i))
		if !hasKey || !hasValue {
			return nil, fmt.Errorf("GIT_CONFIG_KEY_%d or GIT_CONFIG_VALUE_%d is missing", i, i)
		}
		entries = append(entries, Entry{Key: canonicalKey(key), Value: value})
	}
	parameters, err := parseParameters(os.Getenv("GIT_CONFIG_PARAMETERS"))
	return append(entries, parameters...), err
}

// parseParameters reads what `git -c` passes on: words of the form 'key'='value', 'key'= or 'key=value'.
func parseParameters(text string) ([]Entry, error) {
	var entries []Entry
	for text = strings.TrimSpace(text); text != ""; text = strings.TrimSpace(text) {
		key, rest, ok := cutQuoted(text)
		value, hasValue := "", strings.HasPrefix(rest, "='")
		switch {
		case hasValue:
			value, rest, ok = cutQuoted(rest[1:])
		case strings.HasPrefix(rest, "="):
			rest = rest[1:]
		default:
			key, value, hasValue = strings.Cut(key, "=")
		}
		if !ok || key == "" || rest != "" && !isSpace(rest[0]) {
			return nil, errors.New("GIT_CONFIG_PARAMETERS is malformed")
		}
		entries = append(entries, Entry{Key: canonicalKey(key), Value: value, NoValue: !hasValue})
		text = rest
	}
	return entries, nil
}

// cutQuoted takes a single-quoted shell word from the start of text.
func cutQuoted(text string) (word, rest string, ok bool) {
	for strings.HasPrefix(text, "'") {
		part, after, closed := strings.Cut(text[1:], "'")
		if !closed {
			break
		}
		word += part
		if !strings.HasPrefix(after, `\''`) && !strings.HasPrefix(after, `\!'`) {
			return word, after, true
		}
		word, text = word+after[1:2], after[2:]
	}
	return "", "", false
}
