// Package protocol holds what Git's services have in common on the wire: versions, the agent and capabilities.
package protocol

import (
	"strconv"
	"strings"
)

// Version is a version of Git's wire protocol.
type Version int

// The versions. V1 is V0 after a line that names it.
const (
	V0 Version = iota
	V1
	V2
)

// ParseVersion takes the highest known version from a colon-separated list of parameters,
// as in GIT_PROTOCOL and the Git-Protocol header.
func ParseVersion(parameters string) Version {
	highest := V0
	for parameter := range strings.SplitSeq(parameters, ":") {
		switch parameter {
		case "version=1":
			highest = max(highest, V1)
		case "version=2":
			highest = V2
		}
	}
	return highest
}

// Line is the packet that announces the version.
func (v Version) Line() string { return "version " + strconv.Itoa(int(v)) }
