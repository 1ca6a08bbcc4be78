package protocol

import (
	"crypto/rand"
	"strings"

	"packd/internal/base/version"
)

// Agent returns the value of the agent capability: name, or our own if that is empty,
// with a dot for each byte that a capability may not hold.
func Agent(name string) string {
	value := []byte(strings.TrimSpace(name))
	if len(value) == 0 {
		return version.Agent()
	}
	for i, c := range value {
		if c <= ' ' || c >= 0x7f {
			value[i] = '.'
		}
	}
	return string(value)
}

// NewSessionID returns a value for the session-id capability.
func NewSessionID() string { return rand.Text() }

// Capabilities is a list of "name" and "name=value" words.
type Capabilities []string

// ParseCapabilities splits the space-separated list of protocol v0.
func ParseCapabilities(list string) Capabilities { return strings.Fields(list) }

// Value returns what follows "name=" in the first word of that name.
func (c Capabilities) Value(name string) (value string, found bool) {
	for _, word := range c {
		if key, value, _ := strings.Cut(word, "="); key == name {
			return value, true
		}
	}
	return "", false
}

// Has reports whether the list names a capability, with or without a value.
func (c Capabilities) Has(name string) bool {
	_, found := c.Value(name)
	return found
}

func (c Capabilities) String() string { return strings.Join(c, " ") }
