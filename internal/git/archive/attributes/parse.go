package attributes

import (
	"regexp"
	"strconv"
	"strings"

	"packd/internal/base/limits"
	"packd/internal/git/wildmatch"
)

const (
	blanks  = " \t\r\n"
	maxLine = 2047 // Git ignores longer lines

	// What the budget is charged for each byte parsed, and for each assignment made.
	parseSteps, assignSteps = 32, 32
)

var validName = regexp.MustCompile(`^[A-Za-z0-9_.][A-Za-z0-9_.-]*$`)

type assignment struct {
	name  string
	value Value
}

type file struct {
	dir         string
	patterns    wildmatch.List
	assignments [][]assignment // by the pattern's number
}

// Memory is the most that an attribute file takes once it is parsed.
func Memory(content []byte) limits.Bytes {
	const assignmentSize = 80 // with room to grow
	size := limits.Bytes(len(content))
	for line := range strings.Lines(string(content)) {
		trimmed := strings.TrimLeft(line, blanks)
		if trimmed == "" || trimmed[0] == '#' {
			continue
		}
		pattern, rest := cutPattern(trimmed)
		fields := 1 + strings.Count(rest, " ") + strings.Count(rest, "\t") + strings.Count(rest, "\r")
		size += wildmatch.ListMemory(pattern) + limits.Bytes(fields*assignmentSize)
	}
	return size
}

// parse skips the lines that Git skips. Macros are defined only if macros is not nil.
func parse(budget *wildmatch.Budget, content []byte, dir string, macros map[string][]assignment) *file {
	f := &file{dir: dir}
	text, _, _ := strings.Cut(string(content), "\x00")
	for line := range strings.SplitSeq(text, "\n") {
		if !budget.Spend(parseSteps * (len(line) + 1)) {
			break
		}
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
			f.patterns.Add(pattern)
			f.assignments = append(f.assignments, assignments)
		case macros != nil:
			macros[macro] = assignments
		}
	}
	return f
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
