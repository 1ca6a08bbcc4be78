// Package display prepares text from users for terminals, logs and pages.
package display

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Safe returns text as one line that cannot steer a terminal or forge a log entry: control
// characters, direction overrides and invalid bytes become visible escapes.
func Safe(text string) string { return escape(text, "") }

// SafeLines is Safe for text that may keep its line feeds and tabs.
func SafeLines(text string) string { return escape(text, "\n\t") }

// Shorten cuts text to at most size bytes, between characters, and marks the cut.
func Shorten(text string, size int) string {
	if len(text) <= size {
		return text
	}
	return strings.ToValidUTF8(text[:size], "") + "..."
}

func escape(text, keep string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, isControl) {
		return text
	}
	var out strings.Builder
	for text != "" {
		r, size := utf8.DecodeRuneInString(text)
		switch {
		case r == utf8.RuneError && size == 1:
			fmt.Fprintf(&out, `\x%02x`, text[0])
		case !isControl(r) || strings.ContainsRune(keep, r):
			out.WriteRune(r)
		default:
			out.WriteString(strings.Trim(fmt.Sprintf("%+q", r), "'"))
		}
		text = text[size:]
	}
	return out.String()
}

func isControl(r rune) bool {
	if r < utf8.RuneSelf {
		return r < ' ' || r == 0x7f
	}
	return unicode.In(r, unicode.Cc, unicode.Bidi_Control, unicode.Zl, unicode.Zp)
}
