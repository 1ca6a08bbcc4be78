package config

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"packd/internal/base/limits"
)

// Path is a file name. A relative one is resolved against the configuration file's directory.
type Path string

var (
	sizePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?)(?:([kmgt])i?)?(?:b|bytes?)?$`)
	// A point before exactly three digits separates thousands in much of the world.
	ambiguousNumber = regexp.MustCompile(`\d,\d|^[1-9]\d{0,2}\.\d{3}(\D|$)`)
	durationPart    = regexp.MustCompile(`^(\d+(?:\.\d+)?)([a-z]+)`)
)

var durationUnits = map[string]time.Duration{
	"ms": time.Millisecond, "millisecond": time.Millisecond,
	"s": time.Second, "sec": time.Second, "second": time.Second,
	"m": time.Minute, "min": time.Minute, "minute": time.Minute,
	"h": time.Hour, "hr": time.Hour, "hour": time.Hour,
	"d": 24 * time.Hour, "day": 24 * time.Hour,
	"w": 7 * 24 * time.Hour, "week": 7 * 24 * time.Hour,
}

func lowerNoSpace(text string) string { return strings.ToLower(strings.Join(strings.Fields(text), "")) }

// ParseBytes reads a size such as "10MiB", "10 MB" or "10m". As in Git, every unit is a power of 1024.
func ParseBytes(text string) (limits.Bytes, error) {
	normalized := lowerNoSpace(text)
	if ambiguousNumber.MatchString(normalized) {
		return 0, fmt.Errorf(`%q is ambiguous, since its separator could mark thousands or a fraction: write "1500MiB" or "1.5GiB"`, text)
	}
	match := sizePattern.FindStringSubmatch(normalized)
	if match == nil {
		return 0, fmt.Errorf(`%q is not a size: write one like "500KiB", "10MiB" or "2GiB"`, text)
	}
	size, err := strconv.ParseFloat(match[1], 64)
	if match[2] != "" {
		size *= math.Pow(1024, float64(1+strings.Index("kmgt", match[2])))
	}
	if err != nil || size > math.MaxInt64/2 {
		return 0, fmt.Errorf("%q is too large a size", text)
	}
	return limits.Bytes(size), nil
}

// ParseDuration reads a time such as "10s", "1h30m", "90 days" or "2w".
func ParseDuration(text string) (time.Duration, error) {
	rest, total := lowerNoSpace(text), 0.0
	if rest == "0" {
		return 0, nil
	}
	for first := true; first || rest != ""; first = false {
		match := durationPart.FindStringSubmatch(rest)
		if match == nil || durationUnit(match[2]) == 0 {
			return 0, fmt.Errorf(`%q is not a length of time: write one like "30s", "10m", "2h" or "14d"`, text)
		}
		count, err := strconv.ParseFloat(match[1], 64)
		total += count * float64(durationUnit(match[2]))
		if err != nil || total > math.MaxInt64/2 {
			return 0, fmt.Errorf("%q is too long a time", text)
		}
		rest = rest[len(match[0]):]
	}
	return time.Duration(total), nil
}

func durationUnit(name string) time.Duration {
	if unit, ok := durationUnits[name]; ok {
		return unit
	}
	return durationUnits[strings.TrimSuffix(name, "s")]
}
