package maintain

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"packd/internal/git/gitconfig"
)

const day = 24 * time.Hour

// The longest that each of Git's units can be.
var expiryUnits = map[string]time.Duration{
	"second": time.Second, "minute": time.Minute, "hour": time.Hour, "day": day, "week": 7 * day, "month": 31 * day, "year": 366 * day,
}

// maxExpiry is as good as for ever, and keeps sums from overflowing.
const maxExpiry = 100 * 366 * day

// pruneExpire returns how long a repository's gc.pruneExpire keeps unreachable objects: zero if it is unset.
// If it keeps them for ever or cannot be understood, why says so.
func pruneExpire(config *gitconfig.Config) (grace time.Duration, why string) {
	value, set := config.Get("gc.pruneexpire")
	word := strings.ToLower(strings.TrimSpace(value))
	switch {
	case !set, word == "now", word == "all":
		return 0, ""
	case word == "never", word == "false":
		return 0, "its gc.pruneExpire is " + word
	}
	if age, ok := parseAge(word); ok {
		return age, ""
	}
	if date, err := time.Parse(time.DateOnly, word); err == nil {
		return time.Since(date) + day, "" // in any time zone
	}
	return 0, fmt.Sprintf("its gc.pruneExpire, %q, is neither an age such as 4.weeks.ago nor a date such as 2030-12-31", value)
}

// parseAge reads the likes of "2.weeks.ago" and "1 month 2 days".
func parseAge(text string) (age time.Duration, ok bool) {
	words := strings.FieldsFunc(strings.TrimSuffix(text, "ago"), func(r rune) bool { return r == '.' || r == ' ' || r == '_' })
	for pair := range slices.Chunk(words, 2) {
		count, err := strconv.ParseUint(pair[0], 10, 32)
		unit, known := expiryUnits[strings.TrimSuffix(pair[len(pair)-1], "s")]
		if err != nil || !known {
			return 0, false
		}
		count = min(count, uint64(maxExpiry/unit))
		age = min(age+time.Duration(count)*unit, maxExpiry)
	}
	return age, len(words) > 0
}
