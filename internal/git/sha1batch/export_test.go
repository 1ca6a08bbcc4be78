package sha1batch

import (
	"testing"

	"github.com/pjbgf/sha1cd/ubc"
)

// Attack makes the rarest vector find a collision in every block that meets its conditions, until
// the test ends. It returns one such block.
func Attack(t *testing.T) []byte {
	suspects := suspectBlocks()
	rarest := 0
	for v := range suspects {
		if len(suspects[v]) < len(suspects[rarest]) {
			rarest = v
		}
	}
	original := ubc.SHA1_dvs()[rarest].Dm
	setDifference(rarest, [stepCount]uint32{})
	t.Cleanup(func() { setDifference(rarest, original) })
	return suspects[rarest][0]
}
