package main

import (
	"strings"
	"testing"
	"time"
)

func TestParseExpiry(t *testing.T) {
	now := time.Date(2028, 1, 31, 10, 0, 0, 0, time.FixedZone("", 2*60*60))
	for text, want := range map[string]string{
		"90d": "2028-04-30T10:00:00+02:00", "6m": "2028-01-31T10:06:00+02:00", "1h 30m": "2028-01-31T11:30:00+02:00",
		"1y": "2029-01-31T10:00:00+02:00", " 2 Years ": "2030-01-31T10:00:00+02:00", "1.5y": "2029-07-31T10:00:00+02:00",
		"1mo": "2028-02-29T10:00:00+02:00", "1 year 6 months 1 day": "2029-08-01T10:00:00+02:00", "500yr": "2528-01-31T10:00:00+02:00",
		"2028-01-31": "2028-01-31T23:59:59+02:00", "2029/3/1": "2029-03-01T23:59:59+02:00", "20290301": "2029-03-01T23:59:59+02:00",
		"1 march 2029": "2029-03-01T23:59:59+02:00", "Mar 1, 2029": "2029-03-01T23:59:59+02:00",
		"2029-03-01 18:00": "2029-03-01T18:00:00+02:00", "2029-03-01T18:00:00.5Z": "2029-03-01T18:00:00Z",
		"2029-03-01 18:00:00 -0500": "2029-03-01T18:00:00-05:00", "never": "0001-01-01T00:00:00Z",
	} {
		if at, err := parseExpiry(text, now); err != nil || at.Format(time.RFC3339) != want {
			t.Errorf("%q gave %v, %v; want %s", text, at, err, want)
		}
	}
	for text, want := range map[string]string{
		"": "neither a length", "30": "neither a length", "2029": "neither a length", "-1y": "neither a length", "1yard": "neither a length",
		"0": "above zero", "0y": "above zero", "0.5mo": "whole number", "9000y": "too far off",
		"2028-01-30": "in the past", "0001-01-01T00:00:00Z": "in the past", "2029-02-29": "is no date", "01/02/2029": "day or the month first",
	} {
		if at, err := parseExpiry(text, now); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, %v; want %q", text, at, err, want)
		}
	}
}
