package grasp

import (
	"strings"
	"testing"

	"packd/internal/nostr"
)

func keyOf(name string) nostr.PubKey { return nostr.PubKey{name[0]} }

// parseRolesByAuthor reads "A: M A, m B 5; B: maintainers A C". Keys are single capitals.
func parseRolesByAuthor(text string) rolesByAuthor {
	r := rolesByAuthor{}
	for announcement := range strings.SplitSeq(text, "; ") {
		author, tags, _ := strings.Cut(announcement, ":")
		e := &nostr.Event{PubKey: keyOf(author)}
		for written := range strings.SplitSeq(tags, ",") {
			tag := nostr.Tag(strings.Fields(written))
			for i := 1; i < len(tag); i++ {
				if tag[i] >= "A" && tag[i] <= "Z" {
					tag[i] = keyOf(tag[i]).String()
				}
			}
			e.Tags = append(e.Tags, tag)
		}
		r[e.PubKey] = new(parseRoles(e))
	}
	return r
}

func TestMaintainersOfA(t *testing.T) {
	for announcements, want := range map[string]string{
		"A:":                   "A",
		"B: maintainers A":     "",
		"A: maintainers B":     "A",
		"A: maintainers B; B:": "A",
		"A:; B: maintainers A": "A",
		"A: maintainers junk B; B: maintainers A":                "AB",
		"A: maintainers B; B: maintainers A C; C: maintainers B": "ABC",
		"A: maintainers C B; B: maintainers A; C: maintainers B": "ABC",
		"A: maintainers B C; B: maintainers C; C: maintainers B": "A",

		// Any role tag puts the maintainers tag out of use.
		"A: maintainers B, o C; B: maintainers A": "A",
		"A: o B; B: m A":           "A",
		"A: m B; B: maintainers A": "AB",

		// Histories.
		"A: m B 1; B: m A":         "AB",
		"A: m B 1 2; B: m A":       "A",
		"A: m B 1 2 3; B: m A":     "AB",
		"A: m B 1 defer; B: m A":   "A",
		"A: m B 1 defer 3; B: m A": "A",
		"A: m B soon; B: m A":      "A",

		// Leaving.
		"A: m B; B: m A, m B 1 2":        "A",
		"A: m B; B: m A, o B":            "A",
		"A: m B; B: m A, M B 1 2, m B 2": "AB",
		"A: m A 1 2, m B; B: m A":        "",

		// Finding the root.
		"A: M A, m B; B: M A, m B":     "AB",
		"A: M B, m A; B: M B, m A":     "BA",
		"A: M B; B: M B":               "B",
		"A: M B; B: M C; C: M C, m B":  "CB",
		"A: M B, m A 1 2; B: M B, m A": "B",
		"A: M B":                       "",
		"A: M B; B: m A":               "",
		"A: M A, M B; B: M B":          "",
		"A: M B; B: M A":               "",
		"A: M B 1 2, M A 2; B: M B":    "A",
	} {
		got := ""
		for _, key := range parseRolesByAuthor(announcements).maintainers(keyOf("A")) {
			got += string(key[:1])
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", announcements, got, want)
		}
	}
}

func TestTheWalkIsBounded(t *testing.T) {
	key := func(i int) nostr.PubKey { return nostr.PubKey{byte(i), byte(i >> 8)} }
	chain := rolesByAuthor{}
	for i := range 2 * maxMaintainers {
		chain[key(i)] = &roles{listed: []nostr.PubKey{key(i - 1), key(i + 1)}, active: true}
	}
	if got := len(chain.maintainers(key(0))); got != maxMaintainers {
		t.Errorf("got %d maintainers", got)
	}
}
