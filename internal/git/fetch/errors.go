package fetch

import (
	"errors"
	"fmt"
	"strconv"

	"packd/internal/base/display"
	"packd/internal/base/limits"
	"packd/internal/git/object"
)

// ErrRefused matches errors that are the request's fault, not the server's.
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
	return clientError{limits.Exceeded(key, what, limit)}
}

// clientError makes an error match ErrRefused: the request is at fault, and the client is shown the text.
type clientError struct{ error }

func (e clientError) Unwrap() []error { return []error{e.error, ErrRefused} }

// wrap says, for the server's log, during which step an error happened. It leaves alone the errors
// whose text the client is shown: see clientMessage.
func (o *Options) wrap(step string, err error) error {
	if err == nil || o.GitDefaults || errors.Is(err, ErrRefused) {
		return err
	}
	return fmt.Errorf("%s: %w", step, err)
}

// printable makes the client's text safe to show, and short.
func printable(text string) string {
	const longest = 200
	quoted := strconv.Quote(display.Shorten(text, longest))
	return quoted[1 : len(quoted)-1]
}

func quote(text string) string { return "'" + printable(text) + "'" }

// clientMessage words an error for the client. Internal errors may name the server's files, so their text is only logged.
func (o *Options) clientMessage(err error) string {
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
