// Package archive is the upload-archive service: it writes a tree as tar, gzipped tar or zip.
package archive

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"packd/internal/base/limits"
	"packd/internal/git/pktline"
)

const (
	maxArguments     = 64
	maxArgumentBytes = 256 << 10 // of all together
	maxPrefix        = 4096      // it is repeated for every file
)

// Format names a kind of archive: one of the constants, or a tar filter from the configuration.
type Format string

// The built-in formats.
const (
	Tar   Format = "tar"
	Tgz   Format = "tgz"
	TarGz Format = "tar.gz"
	Zip   Format = "zip"
)

// Request says what to put in an archive, and how.
type Request struct {
	Format  Format
	Treeish string // a ref or an id, and perhaps ":path"
	Prefix  string
	Paths   []string  // pathspecs
	Level   *int      // of compression; nil is the default
	Time    time.Time // of the entries; zero is the commit's
	Verbose bool      // report each path
	List    bool      // only list the formats

	noTreeAttributes bool
}

// ReadArguments reads a client's "argument" packets, up to their flush.
func ReadArguments(in io.Reader) (arguments []string, err error) {
	for packets := pktline.NewReader(in); ; {
		packet, err := packets.Next()
		if err != nil {
			return nil, fmt.Errorf("reading the arguments: %w", err)
		}
		if packet.Kind == pktline.Flush {
			return arguments, nil
		}
		argument, ok := strings.CutPrefix(packet.Text(), "argument ")
		if !ok {
			return nil, fmt.Errorf("expected an argument or a flush, got %.60q", packet.Text())
		}
		arguments = append(arguments, argument)
		if packets.Offset() > maxArgumentBytes {
			return nil, fmt.Errorf("the arguments are over %s", limits.Bytes(maxArgumentBytes))
		}
		if len(arguments) > maxArguments {
			return nil, fmt.Errorf("too many arguments: the protocol allows %d", maxArguments)
		}
	}
}

// parseRequest reads the command line of git-archive(1), which the client passes on as it was typed.
func parseRequest(arguments []string) (Request, error) {
	r := Request{Format: Tar}
	var operands []string
	for len(arguments) > 0 {
		var err error
		switch next := arguments[0]; {
		case next == "--" || next == "--end-of-options":
			operands = append(operands, arguments[1:]...)
			arguments = nil
		case strings.HasPrefix(next, "--"):
			arguments, err = r.longOption(arguments)
		case len(next) > 1 && next[0] == '-':
			arguments = arguments[1:]
			err = r.shortOptions(next[1:])
		default:
			operands = append(operands, next)
			arguments = arguments[1:]
		}
		if err != nil {
			return r, err
		}
	}
	switch {
	case r.List && len(operands) > 0:
		return r, fmt.Errorf("extra command line parameter %q", operands[0])
	case r.List:
	case len(operands) == 0:
		return r, errors.New("name the branch or tag to archive, such as HEAD")
	default:
		r.Treeish, r.Paths = operands[0], operands[1:]
	}
	return r, nil
}

func (r *Request) shortOptions(letters string) error {
	rest := strings.TrimLeft(letters, "vl")
	flags := letters[:len(letters)-len(rest)]
	r.Verbose = r.Verbose || strings.Contains(flags, "v")
	r.List = r.List || strings.Contains(flags, "l")
	if rest == "" {
		return nil
	}
	level, err := strconv.Atoi(rest)
	if err != nil || level < 0 {
		return fmt.Errorf("unknown option %q", "-"+letters)
	}
	r.Level = &level
	return nil
}

// longOptions tells for each option whether it takes a value.
var longOptions = map[string]bool{
	"format": true, "prefix": true, "mtime": true, "add-file": true, "add-virtual-file": true,
	"list": false, "verbose": false, "worktree-attributes": false,
	"no-format": false, "no-prefix": false, "no-list": false, "no-verbose": false, "no-worktree-attributes": false,
}

func (r *Request) longOption(arguments []string) (rest []string, err error) {
	typed, value, hasValue := strings.Cut(arguments[0][2:], "=")
	var names []string // Git accepts any abbreviation that is unique
	for name := range longOptions {
		if strings.HasPrefix(name, typed) {
			names = append(names, name)
		}
	}
	if len(names) != 1 || hasValue && !longOptions[names[0]] {
		return nil, fmt.Errorf("unknown option %q", arguments[0])
	}
	rest = arguments[1:]
	if longOptions[names[0]] && !hasValue {
		if len(rest) == 0 {
			return nil, fmt.Errorf("option --%s needs a value", names[0])
		}
		value, rest = rest[0], rest[1:]
	}
	switch name, negated := strings.CutPrefix(names[0], "no-"); name {
	case "format":
		r.Format = Format(value)
		if negated {
			r.Format = Tar
		}
	case "prefix":
		r.Prefix = value
	case "mtime":
		r.Time, err = parseTime(value)
	case "list":
		r.List = !negated
	case "verbose":
		r.Verbose = !negated
	case "worktree-attributes":
		r.noTreeAttributes = !negated // a served repository has no work tree to take them from
	default:
		err = fmt.Errorf("options --%s and --remote cannot be used together", name)
	}
	return rest, err
}

func parseTime(text string) (time.Time, error) {
	if text == "now" {
		return time.Now(), nil
	}
	number, _, _ := strings.Cut(text, " ")
	if seconds, err := strconv.ParseUint(strings.TrimPrefix(number, "@"), 10, 62); err == nil && (number[0] == '@' || len(number) > 8) {
		return time.Unix(int64(seconds), 0), nil
	}
	for _, date := range []string{"2006-01-02T15:04:05", time.DateTime, "2006-01-02 15:04", time.DateOnly, "Mon, 2 Jan 2006 15:04:05", "Mon Jan 2 15:04:05 2006"} {
		for _, zone := range []string{"", "Z07:00", "Z0700", " Z07:00", " Z0700", " UTC", " GMT"} {
			place := time.UTC
			if zone == "" {
				place = time.Local
			}
			if when, err := time.ParseInLocation(date+zone, text, place); err == nil && when.Unix() >= 0 {
				return when, nil
			}
		}
	}
	return time.Time{}, fmt.Errorf("cannot read the time %q: write it as 2024-05-17T09:30:00Z or @SECONDS", text)
}
