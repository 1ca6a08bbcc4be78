package gitconfig

import (
	"math"
	"strconv"
	"strings"
)

// ParseScaled reads a signed integer that may end in k, m or g, in either case, for a power of 1024.
// The base is as for [strconv.ParseInt].
func ParseScaled(text string, base int) (number int64, ok bool) {
	unit := int64(1)
	if last := len(text) - 1; last > 0 {
		if i := strings.IndexByte("kmgKMG", text[last]); i >= 0 {
			text = text[:last]
			unit = 1 << (10 * (i%3 + 1))
		}
	}
	number, err := strconv.ParseInt(text, base, 64)
	if err != nil || strings.Contains(text, "_") || number > math.MaxInt64/unit || number < math.MinInt64/unit {
		return 0, false
	}
	return number * unit, true
}
