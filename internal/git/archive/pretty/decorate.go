package pretty

import (
	"encoding/hex"
	"regexp"
	"slices"
	"strings"
)

type decoration struct{ prefix, suffix, separator, pointer, tag string }

var (
	defaultDecoration = decoration{prefix: " (", suffix: ")", separator: ", ", pointer: " -> ", tag: "tag: "}
	escape            = regexp.MustCompile(`%(n|%|x[0-9A-Fa-f]{2})`)
)

func parseDecoration(options []string) (style decoration, ok bool) {
	style = defaultDecoration
	fields := map[string]*string{
		"prefix": &style.prefix, "suffix": &style.suffix, "separator": &style.separator,
		"pointer": &style.pointer, "tag": &style.tag,
	}
	for _, option := range options {
		key, value, _ := strings.Cut(option, "=")
		if fields[key] == nil {
			return style, false
		}
		*fields[key] = escape.ReplaceAllStringFunc(value, unescape)
	}
	return style, true
}

func unescape(code string) string {
	switch code {
	case "%n":
		return "\n"
	case "%%":
		return "%"
	}
	raw, _ := hex.DecodeString(code[2:]) // the pattern admits only hexadecimal
	return string(raw)
}

// decorate lists the refs at the commit: HEAD first, and then the others from last to first.
func (f *Formatter) decorate(style decoration) (string, error) {
	refs, err := f.Refs()
	if err != nil {
		return "", err
	}
	var names []string
	var branch string
	for _, ref := range slices.Backward(refs) {
		tag, isTag := strings.CutPrefix(ref.Name, "refs/tags/")
		switch {
		case ref.Peeled != f.ID || ref.Name == branch || strings.HasPrefix(ref.Name, "refs/replace/"):
		case ref.Name == "HEAD" && strings.HasPrefix(ref.Target, "refs/heads/"):
			branch = ref.Target
			names = append(names, "HEAD"+style.pointer+shortName(branch))
		case isTag:
			names = append(names, style.tag+tag)
		default:
			names = append(names, shortName(ref.Name))
		}
		if len(names)*(len(style.separator)+len(style.tag)) > f.MaxSize {
			return "", ErrTooLarge
		}
	}
	if len(names) == 0 {
		return "", nil
	}
	return style.prefix + strings.Join(names, style.separator) + style.suffix, nil
}

func shortName(name string) string {
	if branch, ok := strings.CutPrefix(name, "refs/heads/"); ok {
		return branch
	}
	return strings.TrimPrefix(name, "refs/remotes/")
}
