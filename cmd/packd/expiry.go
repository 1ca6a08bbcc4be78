package main

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"packd/internal/config"
)

// expiry is when a token ends. Zero is never.
type expiry struct{ at time.Time }

func (e *expiry) UnmarshalText(text []byte) (err error) {
	e.at, err = parseExpiry(string(text), time.Now())
	return err
}

var (
	dayLayouts  = []string{"2006-1-2", "2006/1/2", "2006.1.2", "20060102", "2 Jan 2006", "2 January 2006", "2-Jan-2006", "Jan 2 2006", "January 2 2006"}
	timeLayouts = []string{
		time.RFC3339, "2006-01-02T15:04:05Z0700", "2006-01-02T15:04Z07:00", "2006-01-02T15:04:05", "2006-01-02T15:04",
		"2006-01-02 15:04:05Z07:00", "2006-01-02 15:04:05 Z0700", "2006-01-02 15:04 Z0700", "2006-01-02 15:04:05", "2006-01-02 15:04",
	}
	// calendarPart is a length that depends on the day on which it starts.
	calendarPart = regexp.MustCompile(`(?i)^(\d{1,4}(?:\.\d{1,2})?) ?(years?|yrs?|y|months?|mos?) ?`)
	yearLast     = regexp.MustCompile(`^\d\d?[-/.]\d\d?[-/.]\d\d(\d\d)?$`)
	yearFirst    = regexp.MustCompile(`^\d{4}[-/.]\d\d?[-/.]`)
)

// parseExpiry reads a length of time from now on, a date, or a date and a time.
func parseExpiry(text string, now time.Time) (at time.Time, err error) {
	text = strings.Join(strings.Fields(text), " ")
	if strings.EqualFold(text, "never") {
		return time.Time{}, nil
	}
	at, isDate := parseDate(text, now.Location())
	switch {
	case isDate && !at.After(now):
		return time.Time{}, fmt.Errorf("%q is in the past", text)
	case isDate:
	case yearLast.MatchString(text):
		return time.Time{}, fmt.Errorf("%q could have the day or the month first: write the year, the month and the day, like 2030-03-31", text)
	case yearFirst.MatchString(text):
		return time.Time{}, fmt.Errorf(`%q is no date: write one like 2030-03-31 or "2030-03-31 18:00"`, text)
	default:
		if at, err = addLength(now, text); err != nil {
			return time.Time{}, err
		}
	}
	if at.UTC().Year() > 9999 { // JSON has no such date
		return time.Time{}, fmt.Errorf("%q is too far off; leave it out for a token that lasts", text)
	}
	return at, nil
}

// parseDate takes a date without a time for the last second of that day.
func parseDate(text string, zone *time.Location) (_ time.Time, ok bool) {
	for _, layout := range dayLayouts {
		if day, err := time.Parse(layout, strings.ReplaceAll(text, ",", "")); err == nil {
			return time.Date(day.Year(), day.Month(), day.Day(), 23, 59, 59, 0, zone), true
		}
	}
	for _, layout := range timeLayouts {
		if at, err := time.ParseInLocation(layout, text, zone); err == nil {
			return at, true
		}
	}
	return time.Time{}, false
}

func addLength(now time.Time, text string) (time.Time, error) {
	unreadable := fmt.Errorf("%q is neither a length of time, like 12h, 90d, 6mo or 1y, nor a date, like 2030-03-31", text)
	months, rest := 0.0, text
	for match := calendarPart.FindStringSubmatch(rest); match != nil; match = calendarPart.FindStringSubmatch(rest) {
		count, err := strconv.ParseFloat(match[1], 64)
		if err != nil {
			return time.Time{}, unreadable
		}
		if strings.EqualFold(match[2][:1], "y") {
			count *= 12
		}
		months += count
		rest = rest[len(match[0]):]
	}
	if months != float64(int(months)) {
		return time.Time{}, fmt.Errorf("%q is not a whole number of months: give it in days", text)
	}
	at := addMonths(now, int(months))
	if rest != "" || text == "" {
		length, err := config.ParseDuration(rest)
		if err != nil {
			return time.Time{}, unreadable
		}
		at = at.Add(length)
	}
	if !at.After(now) {
		return time.Time{}, errors.New("must be above zero; leave it out for a token that lasts")
	}
	return at, nil
}

// addMonths stops at the end of a month that is too short, where AddDate would go on into the next.
func addMonths(t time.Time, months int) time.Time {
	if months == 0 { // in the hour that a clock repeats, AddDate may pick the other one
		return t
	}
	later := t.AddDate(0, months, 0)
	if later.Day() != t.Day() {
		return later.AddDate(0, 0, -later.Day())
	}
	return later
}
