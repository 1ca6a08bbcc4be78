package config

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/git/refs"
)

// Mistakes describes each pattern that cannot match what it seems meant to, with the likely mend.
func (list RefPatterns) Mistakes() (found []string) {
	for i, p := range list {
		mistake := p.syntaxMistake()
		if mistake == "" {
			mistake = p.nameMistake()
		}
		if mistake == "" {
			mistake = orderMistake(p.pattern, list[i+1:])
		}
		if mistake != "" {
			found = append(found, mistake)
		}
	}
	if found == nil && list.exceptsAll() {
		return []string{"its exceptions leave no ref: add those that are meant after them"}
	}
	return found
}

// exceptsAll reports whether the list ends with an exception that covers every ref.
func (list RefPatterns) exceptsAll() bool {
	if len(list) == 0 {
		return false
	}
	last := list[len(list)-1]
	return last.except && last.matches("refs/a") && last.matches("refs/b/c/d")
}

// Mistakes describes each pattern that cannot match what it seems meant to, with the likely mend.
// If existing is not nil, that includes those that match none of it.
func (list RepoPatterns) Mistakes(existing []ident.Repo) (found []string) {
	for i, p := range list {
		matches := func(path ident.Repo) bool { return p.matches(strings.ToLower(string(path))) }
		matchesSome := slices.ContainsFunc(existing, matches)
		mistake := ""
		if !matchesSome {
			mistake = p.missMistake(existing)
		}
		if mistake == "" {
			mistake = orderMistake(p.pattern, list[i+1:])
		}
		if mistake != "" {
			found = append(found, mistake)
		}
	}
	return found
}

// Mistakes describes each pattern that cannot match what it seems meant to, with the likely mend.
func (list PathPatterns) Mistakes() (found []string) {
	for _, p := range list {
		mistake := p.syntaxMistake()
		if mistake == "" {
			mistake = p.pathMistake()
		}
		if mistake != "" {
			found = append(found, mistake)
		}
	}
	return found
}

// mistake words a fault, and proposes the globs to write instead.
func (p pattern) mistake(fault string, globs ...string) string {
	text := fmt.Sprintf("%q %s", p.written, fault)
	if len(globs) == 0 {
		return text
	}
	var quoted []string
	for _, glob := range globs {
		if p.except && !strings.HasPrefix(glob, "!") {
			glob = "!" + glob
		}
		quoted = append(quoted, strconv.Quote(glob))
	}
	if len(quoted) == 1 {
		return text + "; did you mean " + quoted[0] + "?"
	}
	return text + "; did you mean [" + strings.Join(quoted, ", ") + "]?"
}

// body is the pattern as it was written, without the "!" of an exception.
func (p pattern) body() string { return strings.TrimPrefix(p.written, "!") }

var (
	innerBraces  = regexp.MustCompile(`\{[^{}]*\}`)
	spacedChoice = regexp.MustCompile(`([{,])\s+|\s+([,}])`)
	regexpSign   = regexp.MustCompile(`(^|[^\\])\||^\^|[^\\]\$$|\\d[+*]|[\])]\+|\.\+|\.\*\\\.|^refs/.*[-_/]\.\*`)
	regexpGroup  = regexp.MustCompile(`\((?:\?:)?([^()]*)\)`)
	regexpToGlob = strings.NewReplacer(".*", "*", ".+", "*", `\d+`, "[0-9]*", `\d*`, "[0-9]*", `\d`, "[0-9]", "]+", "]*", `\.`, ".")
)

// syntaxMistake finds what is written as a list or a regular expression, and is read as a glob.
func (p pattern) syntaxMistake() string {
	body := p.body()
	if parts := splitOutsideBraces(body, ','); len(parts) > 1 {
		return p.mistake("is read as one name with a comma in it", parts...)
	}
	tight := innerBraces.ReplaceAllStringFunc(body, func(group string) string { return spacedChoice.ReplaceAllString(group, "$1$2") })
	if tight != body {
		return p.mistake("has a space in its braces, which is read as part of the name", tight)
	}
	if !regexpSign.MatchString(body) {
		return ""
	}
	glob := regexpToGlob.Replace(strings.Trim(body, "^$"))
	glob = regexpGroup.ReplaceAllString(glob, "{$1}")
	glob = innerBraces.ReplaceAllStringFunc(glob, func(group string) string { return strings.ReplaceAll(group, "|", ",") })
	return p.mistake("looks like a regular expression, but is read as a glob", splitOutsideBraces(glob, '|')...)
}

func (p RefPattern) nameMistake() string {
	if parts := strings.Fields(p.body()); len(parts) > 1 && strings.HasPrefix(parts[1], "refs/") {
		return p.mistake("is read as one name with a space in it", parts...)
	}
	for _, glob := range expandBraces(p.glob) {
		if mend := mendRef(glob); mend != "" {
			return p.mistake("misses the refs that it seems to name", mend)
		}
		if err := refs.CheckName(refs.Name(sampleOf(glob))); err != nil {
			return p.mistake(`names what no ref can be called: see git-check-ref-format(1)`)
		}
	}
	return ""
}

// mendRef returns a better glob for one that lacks or misspells "refs/heads/" or "refs/tags/".
func mendRef(glob string) string {
	parts := strings.Split(glob, "/")
	switch {
	case strings.HasPrefix(glob, "**"), len(parts) > 1 && strings.ContainsAny(parts[1], "*?["):
		return ""
	case parts[0] != "refs" && parts[0] != "*":
		return "refs/heads/" + glob
	case len(parts) == 1:
		return ""
	}
	kind, rest := parts[1], strings.Join(parts[2:], "/")
	meant := ""
	for _, known := range []string{"heads", "tags"} {
		if distance(strings.ToLower(kind), known) <= 1 {
			meant = known
		}
	}
	if kind == "branches" {
		meant = "heads"
	}
	switch {
	case meant != "" && rest == "":
		return "refs/" + meant + "/*"
	case meant != "" && meant != kind:
		return "refs/" + meant + "/" + strings.TrimSuffix(rest, "/**")
	case rest == "":
		return "refs/heads/" + kind
	}
	return ""
}

// missMistake explains a pattern that matches none of the existing repositories.
func (p RepoPattern) missMistake(existing []ident.Repo) string {
	if mistake := p.syntaxMistake(); mistake != "" {
		return mistake
	}
	for _, glob := range expandBraces(p.glob) {
		if _, err := ident.ParseRepo(sampleOf(glob)); err != nil {
			return p.mistake(`can match no repository: write a path such as "team/app" or "team/*"`)
		}
	}
	if existing == nil {
		return ""
	}
	const fault = "matches no repository"
	var paths []string
	for _, path := range existing {
		lower := strings.ToLower(string(path))
		if strings.HasPrefix(lower, p.glob+"/") {
			return p.mistake(fault, p.body()+"/*")
		}
		if strings.HasSuffix(lower, "/"+p.glob) {
			return p.mistake(fault, string(path))
		}
		if strings.HasSuffix(p.body(), "/*") {
			paths = append(paths, string(path.Owner())+"/*")
		} else {
			paths = append(paths, string(path))
		}
	}
	if nearest, ok := Nearest(p.body(), paths); ok {
		return p.mistake(fault, nearest)
	}
	return p.mistake(fault)
}

var windowsSeparator = regexp.MustCompile(`\\(\w)`)

func (p PathPattern) pathMistake() string {
	if body := p.body(); windowsSeparator.MatchString(body) {
		return p.mistake("has a backslash, which does not separate folders", strings.ReplaceAll(body, `\`, "/"))
	}
	for part := range strings.SplitSeq(p.glob, "/") {
		if part == "" || part == "." || part == ".." {
			return p.mistake(`can match no file: no part of a path is empty, "." or ".."`)
		}
	}
	return ""
}

// orderMistake finds a pattern whose every sample a later one decides the other way.
func orderMistake[P matcher](p pattern, later []P) string {
	if strings.Contains(p.glob, "[") { // one sample does not stand for a set
		return ""
	}
	for _, glob := range expandBraces(p.glob) {
		shallow := strings.TrimSuffix(glob, "/**")
		deep := strings.ReplaceAll(glob, "**", "*/*/*")
		for _, variant := range []string{shallow, deep} {
			if match(later, sampleOf(variant), !p.except) == !p.except {
				return ""
			}
		}
	}
	return p.mistake("has no effect, since the last pattern that matches wins: move it to the end of the list")
}
