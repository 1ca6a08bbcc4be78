package config

import (
	"regexp"
	"strings"
)

// splitOutsideBraces splits a glob at each separator that is not escaped, in braces or in brackets.
func splitOutsideBraces(glob string, separator byte) (parts []string) {
	depth, start := 0, 0
	for i := 0; i < len(glob); i++ {
		switch c := glob[i]; {
		case c == '\\':
			i++
		case c == '{', c == '[':
			depth++
		case c == '}', c == ']':
			depth--
		case c == separator && depth == 0:
			parts = append(parts, strings.TrimSpace(glob[start:i]))
			start = i + 1
		}
	}
	return append(parts, strings.TrimSpace(glob[start:]))
}

// expandBraces lists a glob's alternatives, or the first of them if there are very many.
func expandBraces(glob string) (globs []string) {
	const most = 256
	at := innerBraces.FindStringIndex(glob)
	if at == nil {
		return []string{glob}
	}
	for choice := range strings.SplitSeq(glob[at[0]+1:at[1]-1], ",") {
		if len(globs) >= most {
			break
		}
		globs = append(globs, expandBraces(glob[:at[0]]+choice+glob[at[1]:])...)
	}
	return globs
}

var wildcard = regexp.MustCompile(`\\.|\*+|\?|\[[^\]]+\]`)

// sampleOf returns a name that a glob without braces matches. Wildcards become a letter that no
// other pattern is likely to name.
func sampleOf(glob string) string {
	const letter = "ŧ"
	return wildcard.ReplaceAllStringFunc(glob, func(token string) string {
		switch {
		case token[0] == '\\':
			return token[1:]
		case token[0] == '*':
			return strings.Repeat(letter, 10)
		case token[0] == '[' && token[1] != '!' && token[1] != '^':
			return string([]rune(token)[1])
		}
		return letter
	})
}
