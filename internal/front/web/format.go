package web

import (
	"fmt"
	"hash/crc32"
	"html/template"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"packd/internal/base/display"
	"packd/internal/git/object"
)

const (
	avatarHues = 8
	maxLabel   = 300 // bytes of a name or subject
)

var helpers = template.FuncMap{
	"ago":     func(when time.Time) string { return ago(when, time.Now()) },
	"count":   count,
	"hue":     func(name string) uint32 { return crc32.ChecksumIEEE([]byte(strings.ToLower(name))) % avatarHues },
	"initial": initial,
	"short":   short,
}

func short(id object.ID) string { return id.String()[:8] }

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

func ago(when, now time.Time) string {
	switch age := now.Sub(when); {
	case age < -time.Hour || age >= 30*24*time.Hour:
		return when.Format("2 Jan 2006")
	case age < time.Minute:
		return "just now"
	case age < time.Hour:
		return count(int(age.Minutes()), "minute") + " ago"
	case age < 24*time.Hour:
		return count(int(age.Hours()), "hour") + " ago"
	default:
		return count(int(age.Hours()/24), "day") + " ago"
	}
}

func initial(name string) string {
	for _, r := range name {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return string(unicode.ToUpper(r))
		}
	}
	return "?"
}

func sentence(text string) string {
	first, size := utf8.DecodeRuneInString(text)
	return string(unicode.ToUpper(first)) + text[size:] + "."
}

// label prepares a name from a repository for a page: shortened, and with control characters escaped.
func label(text string) string { return display.Safe(display.Shorten(text, maxLabel)) }
