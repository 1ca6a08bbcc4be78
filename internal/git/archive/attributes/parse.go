package attributes

import (
	"regexp"
	"strconv"
	"strings"

	"packd/internal/git/wildmatch"
)

const (
	blanks  = " \t\r\n"
	maxLine = 2047 // Git ignores longer lines
)

var validName = regexp.MustCompile(`^[A-Za-z0-9_.][A-Za-z0-9_.-]*$`)

type assignment struct {
	name  string
	value Value
}

type rule struct {
	pattern     *wildmatch.Pattern
	anchored    bool // matches the path from the file's directory, not the last name
	dirOnly     bool
	assignments []assignment
}

type file struct {
	dir   string
	rules []rule
}

// parse skips the lines that Git skips. Macros are defined only if macros is not nil.
func parse(content []byte, dir string, macros map[string][]assignment) file {
	f := file{dir: dir}
	text, _, _ := strings.Cut(string(content), "\x00")
	for line := range strings.SplitSeq(text, "\n") {
		trimmed := strings.TrimLeft(line, blanks)
		if trimmed == "" || trimmed[0] == '#' || len(line) > maxLine {
			continue
		}
		pattern, rest := cutPattern(trimmed)
		assignments, ok := parseAssignments(rest)
		macro, isMacro := strings.CutPrefix(pattern, "[attr]")
		switch {
		case !ok || strings.HasPrefix(pattern, "!"):
		case !isMacro || macro == "":
			f.rules = append(f.rules, newRule(pattern, assignments))
		case macros != nil:
			macros[macro] = assignments
		}
	}
	return f
}

func newRule(pattern string, assignments []assignment) rule {
	pattern, dirOnly := strings.CutSuffix(pattern, "/")
	return rule{
		pattern:     wildmatch.Compile(strings.TrimPrefix(pattern, "/"), wildmatch.Pathname),
		anchored:    strings.Contains(pattern, "/"),
		dirOnly:     dirOnly,
		assignments: assignments,
	}
}

func cutPattern(line string) (pattern, rest string) {
	if quoted, err := strconv.QuotedPrefix(line); err == nil && line[0] == '"' {
		if pattern, err = strconv.Unquote(quoted); err == nil {
			return pattern, line[len(quoted):]
		}
	}
	if end := strings.IndexAny(line, blanks); end >= 0 {
		return line[:end], line[end:]
	}
	return line, ""
}

func parseAssignments(text string) (all []assignment, ok bool) {
	for field := range strings.FieldsFuncSeq(text, func(r rune) bool { return strings.ContainsRune(blanks, r) }) {
		name, value, hasValue := strings.Cut(field, "=")
		next := assignment{name, Value(value)}
		switch {
		case field[0] == '-':
			next = assignment{name[1:], Unset}
		case field[0] == '!':
			next = assignment{name[1:], Unspecified}
		case !hasValue:
			next.value = Set
		}
		if !validName.MatchString(next.name) || strings.HasPrefix(next.name, "builtin_") {
			return nil, false
		}
		all = append(all, next)
	}
	return all, true
}
