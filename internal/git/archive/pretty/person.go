package pretty

import (
	"cmp"
	"regexp"
	"strconv"
	"strings"
	"time"

	"packd/internal/git/object"
)

var dateLayouts = map[byte]string{
	'd': "Mon Jan 2 15:04:05 2006 -0700",
	'D': "Mon, 2 Jan 2006 15:04:05 -0700",
	'i': "2006-01-02 15:04:05 -0700",
	'I': time.RFC3339,
	's': time.DateOnly,
}

// person expands the letter after "%a" or "%c". The length counts both letters.
func (f *Formatter) person(who object.Person, text string) (value string, length int) {
	if text == "" {
		return "", 0
	}
	name, email := who.Name(), who.Email()
	if strings.IndexByte("NEL", text[0]) >= 0 {
		name, email = mapPerson(f.Mailmap(), name, email)
	}
	switch text[0] {
	case 'n', 'N':
		return name, 2
	case 'e', 'E':
		return email, 2
	case 'l', 'L':
		local, _, _ := strings.Cut(email, "@")
		return local, 2
	case 't':
		return strconv.FormatInt(who.Unix(), 10), 2
	}
	if layout, ok := dateLayouts[text[0]]; ok {
		return who.When().Format(layout), 2
	}
	return "", 0
}

var mailmapLine = regexp.MustCompile(`^\s*([^<#][^<]*?)??\s*<([^>]+)>(?:\s*([^<]*?)\s*<([^>]*)>)?`)

// mapPerson applies gitmailmap(5): a line that gives the old name too outranks those that do not.
func mapPerson(mailmap []byte, name, email string) (string, string) {
	type replacement struct{ name, email string }
	var byEmail, byBoth replacement
	for line := range strings.Lines(string(mailmap)) {
		parts := mailmapLine.FindStringSubmatch(line)
		if parts == nil {
			continue
		}
		to := replacement{parts[1], parts[2]}
		oldName := parts[3]
		oldEmail := parts[4]
		if oldEmail == "" {
			oldEmail = to.email
			to.email = ""
		}
		switch {
		case !strings.EqualFold(oldEmail, email):
		case oldName == "":
			byEmail = replacement{cmp.Or(to.name, byEmail.name), cmp.Or(to.email, byEmail.email)}
		case strings.EqualFold(oldName, name):
			byBoth = to
		}
	}
	chosen := cmp.Or(byBoth, byEmail)
	return cmp.Or(chosen.name, name), cmp.Or(chosen.email, email)
}
