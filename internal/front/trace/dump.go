package trace

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"

	"packd/internal/base/limits"
	"packd/internal/base/textfile"
)

// maxDump bounds a dump, which is read whole.
const maxDump = 512 * limits.MiB

var (
	// columnStart is how xxd begins a line: an address, a colon, and a group of digits.
	columnStart = regexp.MustCompile(`^\s*[0-9a-fA-F]{6,16}: [0-9a-fA-F]{2}`)
	// canonicalStart is how hexdump -C and od -A x -t x1 begin one: an address and single bytes.
	canonicalStart = regexp.MustCompile(`^\s*[0-9a-fA-F]{6,16} {1,2}[0-9a-fA-F]{2}\s`)
	// wordStart is hexdump or od without flags, whose words are in the byte order of the machine that ran it.
	wordStart = regexp.MustCompile(`^\s*0{7}( [0-9a-f]{4}| [0-7]{6}){2}\s`)
	// framing is what is pasted along with a dump: a code fence, the command, or a comment.
	framing = regexp.MustCompile("^(\\s*(```|[$#%] )[^\\n]*\\n?)+")
	// plainStart is xxd -p of a packet, a pack or gzip. A real body that begins this way is never all hex digits.
	plainStart = regexp.MustCompile(`^\s*(3[0-9]|6[1-6]|5041|1f8b|1F8B)[0-9a-fA-F\s]{4,}$`)
)

// decodeHexDump returns the bytes that a hex dump shows, or saved itself if it is no dump.
func decodeHexDump(saved *io.SectionReader) (*io.SectionReader, error) {
	const sample = 1024
	head := make([]byte, sample)
	n, err := saved.ReadAt(head, 0)
	if n == 0 && saved.Size() > 0 {
		return nil, fmt.Errorf("read the saved body: %w", err)
	}
	// Enough of UTF-16 and byte-order marks is undone to recognise a dump.
	head = bytes.ReplaceAll(bytes.TrimLeft(head[:n], "\xef\xbb\xbf\xfe\xff"), []byte{0}, nil)
	head = framing.ReplaceAll(head, nil)
	if wordStart.Match(head) {
		return nil, errors.New("this dump shows words, whose byte order cannot be told: make it with hexdump -C or xxd")
	}
	columns := columnStart.Match(head) || canonicalStart.Match(head)
	if !columns && !plainStart.Match(head) {
		return saved, nil
	}
	if limits.Bytes(saved.Size()) > maxDump {
		return nil, fmt.Errorf("the dump is larger than %s: give the bytes themselves", maxDump)
	}
	text, err := io.ReadAll(io.NewSectionReader(saved, 0, saved.Size()))
	if err == nil {
		text, err = textfile.Decode(text)
	}
	if err != nil {
		return nil, fmt.Errorf("read the hex dump: %w", err)
	}
	body, err := parseDump(string(text), columns)
	return io.NewSectionReader(bytes.NewReader(body), 0, int64(len(body))), err
}

// dumpReader gathers the bytes of a dump.
type dumpReader struct {
	body    []byte
	row     []byte // the bytes of the last line
	skipped bool   // a * stands for lines that repeat it
	origin  int64  // the first address
}

func parseDump(text string, columns bool) ([]byte, error) {
	var d dumpReader
	number := 0
	for line := range strings.Lines(text) {
		number++
		var err error
		switch line = strings.TrimSpace(line); {
		case line == "" || framing.MatchString(line):
		case !columns:
			err = d.addDigits(line)
		case line == "*":
			d.skipped = true
		default:
			err = d.addColumns(line)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d of the dump, at offset %d: %w", number, len(d.body), err)
		}
	}
	if d.skipped {
		return nil, errors.New("the dump ends in *, without the address that says how often the line repeats")
	}
	return d.body, nil
}

func (d *dumpReader) addColumns(line string) error {
	label, rest, _ := strings.Cut(line, " ")
	label, isXXD := strings.CutSuffix(label, ":")
	address, err := strconv.ParseUint(label, 16, 63)
	if err != nil {
		return fmt.Errorf("%.20q is no address", label)
	}
	if len(d.body) == 0 {
		d.origin = int64(address)
	}
	switch gap := int64(address) - d.origin - int64(len(d.body)); {
	case d.skipped && gap >= int64(maxDump)-int64(len(d.body)):
		return fmt.Errorf("it shows more than %s", maxDump)
	case d.skipped && gap > 0 && len(d.row) > 0 && gap%int64(len(d.row)) == 0:
		d.body = append(d.body, bytes.Repeat(d.row, int(gap)/len(d.row))...)
	case gap != 0:
		return fmt.Errorf("its address is %s, not %08x: lines are missing or repeated", label, d.origin+int64(len(d.body)))
	}
	d.skipped = false
	if isXXD {
		rest, _, _ = strings.Cut(rest, "  ") // the text column follows two spaces
	} else if text := strings.IndexAny(rest, "|>"); text >= 0 {
		rest = rest[:text]
	}
	return d.addDigits(rest)
}

func (d *dumpReader) addDigits(digits string) error {
	data, err := hex.DecodeString(strings.Join(strings.Fields(digits), ""))
	if err != nil {
		return fmt.Errorf("%.60q is not whole bytes in hexadecimal", digits)
	}
	d.body = append(d.body, data...)
	d.row = data
	return nil
}
