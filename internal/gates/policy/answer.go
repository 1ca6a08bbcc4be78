package policy

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"strings"

	"packd/internal/base/display"
	"packd/internal/git/gate"
	"packd/internal/git/refs"
)

// Bounds on what the service can have shown to the pusher.
const (
	maxMessage  = 16 << 10
	maxMessages = 20
	maxReason   = 200
)

type decision struct {
	Allow   *bool  `json:"allow"`
	Message string `json:"message"`
}

type answer struct {
	decision
	Refs map[refs.Name]decision `json:"refs"`
}

func parseAnswer(text []byte) (*answer, error) {
	var a answer
	if err := json.Unmarshal(text, &a); err != nil {
		return nil, fmt.Errorf("%w: %w", errBadAnswer, err)
	}
	if a.Allow == nil {
		return nil, fmt.Errorf(`%w: "allow" is missing`, errBadAnswer)
	}
	for name, d := range a.Refs {
		if !isFullName(name) {
			return nil, fmt.Errorf(`%w: %.100q in "refs" is not a full ref name, such as "refs/heads/main"`, errBadAnswer, name)
		}
		if d.Allow == nil {
			return nil, fmt.Errorf(`%w: "allow" is missing for %.100q`, errBadAnswer, name)
		}
	}
	return &a, nil
}

// asJSON returns a name as the service saw it: JSON turns each byte that is not UTF-8 into U+FFFD.
func asJSON(name refs.Name) refs.Name { return refs.Name([]rune(string(name))) }

// decisionFor returns the decision for a command. The service may use either of its names; a refusal wins.
func (a *answer) decisionFor(c *gate.Command) decision {
	chosen := a.decision
	for _, name := range []refs.Name{c.Target, c.Requested.Ref} {
		if d, ok := a.Refs[asJSON(name)]; ok {
			chosen = d
			if !*d.Allow {
				break
			}
		}
	}
	return chosen
}

func (a *answer) apply(p *gate.Push) {
	notes := []string{shorten(a.Message, maxMessage)}
	used := false
	for _, c := range p.Pending() {
		d := a.decisionFor(c)
		message := shorten(d.Message, maxMessage)
		if *d.Allow {
			if len(notes) < maxMessages && !slices.Contains(notes, message) {
				notes = append(notes, message)
			}
			continue
		}
		if message == "" && !*a.Allow {
			message = notes[0]
		}
		used = used || message == notes[0]
		c.Refuse(reason(message), cmp.Or(message, "The service gave no reason: ask the server's administrator."))
	}
	if used { // it is shown with the refusal
		notes = notes[1:]
	}
	for _, note := range notes {
		if note != "" {
			_, _ = io.WriteString(p.Messages, display.SafeLines(note)+"\n")
		}
	}
}

func reason(message string) string {
	if line, _, _ := strings.Cut(message, "\n"); line != "" {
		return "refused by policy: " + shorten(line, maxReason)
	}
	return "refused by policy"
}

// shorten also trims a service's message and normalizes its line ends.
func shorten(text string, size int) string {
	text = display.Shorten(strings.TrimSpace(text), size)
	return strings.ReplaceAll(text, "\r\n", "\n")
}
