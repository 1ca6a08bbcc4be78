// Package pretty expands the placeholders of git-log(1)'s formats, as the export-subst attribute asks.
package pretty

import (
	"bytes"
	"context"
	"encoding/hex"
	"errors"
	"regexp"
	"strings"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/wildmatch"
)

// History is the repository as far as formats need it.
type History interface {
	object.Reader
	// Abbreviate returns the shortest unique start of an id that has at least the given length; 0 is the default.
	Abbreviate(id object.ID, length int) string
	// Commits lists what tips reach and exclude does not.
	Commits(ctx context.Context, tips, exclude []object.ID) ([]object.ID, error)
}

// Ref is a name that may decorate or describe a commit.
type Ref struct {
	Name   string
	Target string    // for HEAD, the branch
	ID     object.ID // what the ref holds
	Peeled object.ID // the same, with tags followed
}

// Formatter expands formats for one commit.
type Formatter struct {
	History History
	Budget  *wildmatch.Budget // for placeholders, and the patterns of %(describe)
	ID      object.ID
	Commit  *object.Commit
	Refs    func() ([]Ref, error) // sorted by name, with HEAD last
	Mailmap func() []byte
	MaxSize int // of one result

	described bool
	memory    *throttle.Reservation // for the largest result so far
}

// ErrTooLarge reports a result that would exceed MaxSize.
var ErrTooLarge = errors.New("the expanded text is too large")

// Substitute replaces each "$Format:...$" in text. Unknown placeholders stay as they are.
func (f *Formatter) Substitute(ctx context.Context, text []byte) (out []byte, err error) {
	for {
		before, rest, opened := bytes.Cut(text, []byte("$Format:"))
		format, after, closed := bytes.Cut(rest, []byte("$"))
		if !opened || !closed {
			return append(out, text...), nil
		}
		if out, err = f.expand(ctx, append(out, before...), string(format)); err != nil {
			return nil, err
		}
		text = after
	}
}

func (f *Formatter) expand(ctx context.Context, out []byte, format string) ([]byte, error) {
	for {
		literal, rest, found := strings.Cut(format, "%")
		out = append(out, literal...)
		if len(out) > f.MaxSize {
			return nil, ErrTooLarge
		}
		if err := f.account(ctx, len(out), len(rest)); !found || err != nil {
			return out, err
		}
		var modifier byte
		if rest != "" && strings.IndexByte("+- ", rest[0]) >= 0 {
			modifier = rest[0]
			rest = rest[1:]
		}
		value, length, err := f.placeholder(ctx, rest)
		switch {
		case err != nil:
			return nil, err
		case length == 0 && modifier == 0:
			out = append(out, '%')
		case value == "" && modifier == '-':
			out = bytes.TrimRight(out, "\n")
		case value != "" && modifier == '+':
			out = append(out, '\n')
		case value != "" && modifier == ' ':
			out = append(out, ' ')
		}
		out = append(out, value...)
		format = rest[length:]
	}
}

// account reserves a result that goes on growing, and charges for a placeholder, which may read the commit and the rest of its format.
func (f *Formatter) account(ctx context.Context, resultSize, restSize int) error {
	const copies, bytesPerStep = 2, 16
	if !f.Budget.Spend((restSize + len(f.Commit.Raw)) / bytesPerStep) {
		return f.Budget.Err()
	}
	if f.memory == nil {
		f.memory = throttle.NewReservation(ctx)
	}
	return errors.Join(f.memory.Grow(ctx, limits.Bytes(copies*(resultSize+len(f.Commit.Raw)))), throttle.Yield(ctx))
}

var colour = regexp.MustCompile(`^C(red|green|blue|reset|\([^)]*\))`)

// placeholder expands what text begins with. The length is 0 if that is no placeholder.
func (f *Formatter) placeholder(ctx context.Context, text string) (value string, length int, err error) {
	if text == "" {
		return "", 0, nil
	}
	switch text[0] {
	case '(':
		return f.call(ctx, text)
	case 'a':
		value, length = f.person(f.Commit.Author, text[1:])
	case 'c':
		value, length = f.person(f.Commit.Committer, text[1:])
	case 'd', 'D':
		style := decoration{separator: ", ", pointer: " -> ", tag: "tag: "}
		if text[0] == 'd' {
			style = defaultDecoration
		}
		value, err = f.decorate(style)
		length = 1
	case 'C':
		length = len(colour.FindString(text))
	case 'x':
		if raw, _ := hex.DecodeString(text[1:min(3, len(text))]); len(raw) == 1 {
			value, length = string(raw), 3
		}
	default:
		var known bool
		if value, known = f.letter(text[0]); known {
			length = 1
		}
	}
	return value, length, err
}

func (f *Formatter) letter(letter byte) (value string, known bool) {
	switch letter {
	case '%':
		return "%", true
	case 'n':
		return "\n", true
	case 'm':
		return ">", true
	case 'H', 'h':
		return f.ids(letter == 'h', f.ID), true
	case 'T', 't':
		return f.ids(letter == 't', f.Commit.Tree), true
	case 'P', 'p':
		return f.ids(letter == 'p', f.Commit.Parents...), true
	case 'B':
		return string(f.Commit.Message), true
	case 's':
		subject, _ := splitMessage(string(f.Commit.Message))
		return strings.Join(subject, " "), true
	case 'f':
		subject, _ := splitMessage(string(f.Commit.Message))
		return fileName(append(subject, "")[0]), true
	case 'b':
		_, body := splitMessage(string(f.Commit.Message))
		return body, true
	case 'e':
		headers, _, _ := bytes.Cut(f.Commit.Raw, []byte("\n\n"))
		_, rest, _ := bytes.Cut(headers, []byte("\nencoding "))
		encoding, _, _ := bytes.Cut(rest, []byte("\n"))
		return string(encoding), true
	}
	return "", false
}

// call expands a placeholder of the form "(name:options)".
func (f *Formatter) call(ctx context.Context, text string) (value string, length int, err error) {
	inner, _, closed := strings.Cut(text[1:], ")")
	name, list, _ := strings.Cut(inner, ":")
	options := strings.FieldsFunc(list, func(r rune) bool { return r == ',' })
	switch {
	case closed && name == "decorate":
		if style, ok := parseDecoration(options); ok {
			value, err = f.decorate(style)
			return value, len(inner) + 2, err
		}
	case closed && name == "describe" && !f.described:
		f.described = true // like Git, once per archive, since it walks history
		if query, ok := parseDescription(options); ok {
			value, err = f.describe(ctx, query)
			return value, len(inner) + 2, err
		}
	}
	return "", 0, nil
}

func (f *Formatter) ids(short bool, ids ...object.ID) string {
	written := make([]string, len(ids))
	for i, id := range ids {
		written[i] = id.String()
		if short {
			written[i] = f.History.Abbreviate(id, 0)
		}
	}
	return strings.Join(written, " ")
}

// splitMessage returns the lines of the first paragraph, and the text from the second on.
func splitMessage(message string) (subject []string, body string) {
	for ended := false; message != ""; {
		line, rest, _ := strings.Cut(message, "\n")
		switch line = strings.TrimRight(line, " \t\r"); {
		case line == "":
			ended = len(subject) > 0
		case ended:
			return subject, message
		default:
			subject = append(subject, line)
		}
		message = rest
	}
	return subject, ""
}

var (
	unsafeRun = regexp.MustCompile(`[^A-Za-z0-9._]+`)
	dotRun    = regexp.MustCompile(`\.\.+`)
)

func fileName(line string) string {
	name := unsafeRun.ReplaceAllString(dotRun.ReplaceAllString(line, "."), "-")
	return strings.TrimRight(strings.TrimPrefix(name, "-"), ".-")
}
