package protocol

import (
	"testing"

	"packd/internal/base/version"
)

func TestHighestKnownVersionWins(t *testing.T) {
	for parameters, want := range map[string]Version{
		"":                          V0,
		"version=1":                 V1,
		"version=2:version=1":       V2,
		"x=y:version=1:version=9":   V1,
		"version=22:my-version=2:v": V0,
	} {
		if got := ParseVersion(parameters); got != want {
			t.Errorf("ParseVersion(%q) = %d, want %d", parameters, got, want)
		}
	}
}

func TestAgentIsOneWord(t *testing.T) {
	for name, want := range map[string]string{"": version.Agent(), " my server\n1é ": "my.server.1.."} {
		if got := Agent(name); got != want {
			t.Errorf("Agent(%q) = %q, want %q", name, got, want)
		}
	}
}

func TestCapabilitiesMatchWholeNames(t *testing.T) {
	list := ParseCapabilities(" side-band-64k agent=git/2=x quiet")
	if list.Has("side-band") || !list.Has("quiet") || !list.Has("agent") {
		t.Errorf("wrong names found in %q", list)
	}
	if agent, _ := list.Value("agent"); agent != "git/2=x" {
		t.Errorf("agent = %q", agent)
	}
}
