package config

import (
	"fmt"
	"log/slog"
)

// Log is the [log] table.
type Log struct {
	Format LogFormat `toml:"format"`
	Level  LogLevel  `toml:"level"`
}

// LogFormat is how log lines are written. The zero value is LogText.
type LogFormat int

// The formats.
const (
	LogText LogFormat = iota
	LogJSON
)

// UnmarshalText reads "text" or "json".
func (f *LogFormat) UnmarshalText(text []byte) error {
	switch lowerNoSpace(string(text)) {
	case "text":
		*f = LogText
	case "json":
		*f = LogJSON
	default:
		return fmt.Errorf(`%q is not a format: use "text" or "json"`, text)
	}
	return nil
}

// LogLevel is the least level that is logged.
type LogLevel slog.Level

// UnmarshalText reads a level's name.
func (l *LogLevel) UnmarshalText(text []byte) error {
	if (*slog.Level)(l).UnmarshalText([]byte(lowerNoSpace(string(text)))) != nil {
		return fmt.Errorf(`%q is not a level: use "debug", "info", "warn" or "error"`, text)
	}
	return nil
}
