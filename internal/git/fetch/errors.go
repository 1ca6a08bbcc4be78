package fetch

import (
	"errors"
	"fmt"
	"strconv"

	"packd/internal/base/display"
	"packd/internal/base/limits"
	"packd/internal/git/object"
)

// ErrRefused matches errors that lie in the request, not in the server.
var ErrRefused = errors.New("request refused")

// refusal is an error whose text is meant for the client.
type refusal struct {
	text      string
	malformed bool // the client broke the protocol
}

func (r *refusal) Error() string { return r.text }

func (r *refusal) Is(target error) bool { return target == ErrRefused }

func refuse(format string, args ...any) error {
	return &refusal{text: fmt.Sprintf(format, args...)}
}

func malformed(format string, args ...any) error {
	return &refusal{text: fmt.Sprintf(format, args...), malformed: true}
}

func unexpectedLine(line []byte) error {
	return malformed("unexpected line: %s", quote(string(line)))
}

// notOurRef is the same for an object that is hidden and one that is missing.
func notOurRef(id object.ID) error { return refuse("upload-pack: not our ref %s", id) }

// exceeded is a refusal that names a limit.
func exceeded[T limits.Bytes | int](key limits.Key, what string, limit T) error {
	return blamed{limits.Exceeded(key, what, limit)}
}

// blamed lays an error at the client's door.
type blamed struct{ error }

func (b blamed) Unwrap() []error { return []error{b.error, ErrRefused} }

// printable makes the client's text safe to show, and short.
func printable(text string) string {
	const longest = 200
	quoted := strconv.Quote(display.Shorten(text, longest))
	return quoted[1 : len(quoted)-1]
}

func quote(text string) string { return "'" + printable(text) + "'" }

// explain words an error for the client. A server's own faults may name its files, so they stay in its log.
func (o *Options) explain(err error) string {
	var (
		limit   *limits.Error
		missing object.MissingError
	)
	switch {
	case o.GitDefaults || errors.Is(err, ErrRefused):
		return err.Error()
	case errors.As(err, &limit):
		return limit.Error()
	}
	text := "the server could not read the repository"
	if errors.As(err, &missing) {
		text += ": " + missing.Error()
	}
	text += "; try again, or ask its operator to look in the log"
	if o.RequestID != "" {
		text += " for request " + o.RequestID
	}
	return text
}
