package observe

import (
	"bytes"
	"io"
	"log/slog"
	"regexp"

	"packd/internal/base/ident"
)

// NewLogger writes one line for each record, as key=value pairs or as JSON.
func NewLogger(out io.Writer, json bool, level slog.Leveler) *slog.Logger {
	options := &slog.HandlerOptions{Level: level}
	if json {
		return slog.New(slog.NewJSONHandler(tokenRedactor{out}, options))
	}
	return slog.New(slog.NewTextHandler(tokenRedactor{out}, options))
}

var tokenPattern = regexp.MustCompile(ident.TokenPrefix + `[0-9a-f]{16,}`)

// tokenRedactor hides tokens that users have pasted where they do not belong, such as into a path.
type tokenRedactor struct{ out io.Writer }

func (s tokenRedactor) Write(line []byte) (int, error) {
	if !bytes.Contains(line, []byte(ident.TokenPrefix)) {
		return s.out.Write(line)
	}
	_, err := s.out.Write(tokenPattern.ReplaceAll(line, []byte("[token]")))
	return len(line), err
}
