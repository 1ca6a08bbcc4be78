package config

import (
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"packd/internal/base/display"

	"github.com/pelletier/go-toml/v2"
)

// keyError is a fault in one key of the table being validated.
type keyError struct {
	key string
	err error
}

func (e *keyError) Error() string { return e.key + ": " + e.err.Error() }

// BadKey is for Validate methods: it places an error on the line of one of the table's keys.
func BadKey(key, format string, args ...any) error {
	return &keyError{key, fmt.Errorf(format, args...)}
}

type problem struct {
	line int
	text string
}

func report(file string, problems []problem) error {
	slices.SortStableFunc(problems, func(a, b problem) int { return a.line - b.line })
	var all []error
	for _, p := range problems {
		all = append(all, fmt.Errorf("%s:%d: %s", file, p.line, display.Safe(p.text)))
	}
	return errors.Join(all...)
}

var syntaxAdvice = []struct {
	line   *regexp.Regexp
	advice string
}{
	{regexp.MustCompile(`[“”„‘’]`), `replace the typographic quotes with straight ones (")`},
	{regexp.MustCompile(`\x{a0}`), "replace the no-break space with a plain one"},
	{regexp.MustCompile(`(?i)=\s*(true|false|yes|no|on|off)\s*(#.*)?$`), "write true or false, in lower case"},
	{regexp.MustCompile(`=\s*\[?\s*"[^"]*\\`), "put text that has backslashes in 'single quotes'"},
	{regexp.MustCompile(`=\s*\[?\s*[^\s"'\[{]`), `put text, sizes and times in "quotes"`},
	{regexp.MustCompile(`^\s*[^=\[]+$`), `write key = "value", and begin comments with #`},
}

// syntaxProblem never quotes the line, which may hold a secret.
func syntaxProblem(data []byte, err error) problem {
	found := problem{line: 1, text: strings.TrimPrefix(err.Error(), "toml: ")}
	syntax, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return found
	}
	found.line, _ = syntax.Position()
	lines := strings.Split(string(data), "\n")
	if strings.Contains(found.text, "already") || found.line < 1 || found.line > len(lines) {
		return found
	}
	for _, known := range syntaxAdvice {
		if known.line.MatchString(lines[found.line-1]) {
			found.text += "; " + known.advice
			break
		}
	}
	return found
}

// suggest says what an unknown key of a table may have been meant as.
func suggest(key string, table, root reflect.Type) string {
	known := keysOf(table)
	normal := strings.ReplaceAll(strings.ToLower(key), "-", "_")
	if nearest, ok := Nearest(normal, known); ok {
		return fmt.Sprintf("did you mean %q?", nearest)
	}
	for field := range root.Fields() {
		if slices.Contains(keysOf(field.Type), normal) {
			header := "[" + field.Tag.Get("toml") + "]"
			if field.Type.Kind() == reflect.Slice {
				header = "[" + header + "]"
			}
			return "it belongs under " + header
		}
	}
	return "the keys here are " + strings.Join(known, ", ")
}

func keysOf(table reflect.Type) (keys []string) {
	for table.Kind() == reflect.Pointer || table.Kind() == reflect.Slice {
		table = table.Elem()
	}
	if table.Kind() != reflect.Struct {
		return nil
	}
	for field := range table.Fields() {
		if key := field.Tag.Get("toml"); key != "" && key != "-" {
			keys = append(keys, key)
		}
	}
	return keys
}

// Nearest returns the known name that a word is most likely a misspelling of. Case is ignored.
func Nearest(word string, known []string) (string, bool) {
	if len(known) == 0 {
		return "", false
	}
	edits := func(name string) int { return distance(strings.ToLower(word), strings.ToLower(name)) }
	nearest := slices.MinFunc(known, func(a, b string) int { return edits(a) - edits(b) })
	return nearest, edits(nearest) <= max(2, len(nearest)/3)
}

// distance counts the insertions, deletions and replacements that turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
