package archive

import (
	"bytes"
	"fmt"
	"io"
	"strconv"
	"strings"

	"packd/internal/git/object"
)

// The standard library's tar writer pads fields and names extended headers in its own way. People
// pin checksums of archives, so this one makes every such choice as Git does.

const (
	recordSize = 512
	blockSize  = 20 * recordSize
	nameSize   = 100
	prefixSize = 155
	maxOctal   = 1<<33 - 1 // eleven digits
)

var zeros [blockSize + recordSize]byte

type tarWriter struct {
	out     io.Writer
	written int64
	time    int64
	umask   uint32
}

type tarHeader struct {
	kind               byte
	name, prefix, link string
	mode               uint32
	size               int64
}

// newTar begins an archive. The commit is zero for a bare tree.
func newTar(out io.Writer, commit object.ID, time int64, umask uint32) (*tarWriter, error) {
	t := &tarWriter{out: out, time: min(time, maxOctal), umask: umask}
	var records []byte
	if !commit.IsZero() {
		records = appendRecord(records, "comment", commit.String())
	}
	if time > maxOctal {
		records = appendRecord(records, "mtime", strconv.FormatInt(time, 10))
	}
	return t, t.extendedHeader('g', "pax_global_header", records)
}

func (t *tarWriter) add(e entry) error {
	header := tarHeader{kind: '0', name: e.path, mode: 0o777 &^ t.umask}
	var records []byte
	if len(e.path) > nameSize {
		var fits bool
		if header.prefix, header.name, fits = splitName(e.path); !fits {
			header.name = e.id.String() + ".data"
			records = appendRecord(records, "path", e.path)
		}
	}
	switch e.mode {
	case object.ModeTree, object.ModeSubmodule:
		header.kind = '5'
	case object.ModeSymlink:
		var target bytes.Buffer
		if err := e.content.writeTo(&target); err != nil {
			return err
		}
		header.kind = '2'
		header.mode = 0o777
		header.link = target.String()
		if target.Len() > nameSize {
			records = appendRecord(records, "linkpath", header.link)
			header.link = "see " + e.id.String() + ".paxheader"
		}
	case object.ModeFile:
		header.mode &^= 0o111
		fallthrough
	default:
		if header.size = e.content.size; header.size > maxOctal {
			records = appendRecord(records, "size", strconv.FormatInt(header.size, 10))
			header.size = 0
		}
	}
	if err := t.extendedHeader('x', e.id.String()+".paxheader", records); err != nil {
		return err
	}
	if header.kind != '0' {
		return t.member(header, bytesContent(nil))
	}
	return t.member(header, e.content)
}

// splitName divides a long path at the last slash that fits the prefix field.
func splitName(path string) (prefix, name string, fits bool) {
	slash := strings.LastIndexByte(path[:min(len(strings.TrimSuffix(path, "/")), prefixSize)], '/')
	if slash <= 0 || len(path)-slash-1 > nameSize {
		return "", "", false
	}
	return path[:slash], path[slash+1:], true
}

// appendRecord adds a pax record, which begins with a length that counts its own digits.
func appendRecord(records []byte, key, value string) []byte {
	rest := len(" =\n") + len(key) + len(value)
	length := rest + 1
	for length != rest+len(strconv.Itoa(length)) {
		length++
	}
	return fmt.Appendf(records, "%d %s=%s\n", length, key, value)
}

func (t *tarWriter) extendedHeader(kind byte, name string, records []byte) error {
	if len(records) == 0 {
		return nil
	}
	return t.member(tarHeader{kind: kind, name: name, mode: 0o666, size: int64(len(records))}, bytesContent(records))
}

func (t *tarWriter) member(header tarHeader, body content) error {
	if _, err := t.out.Write(header.encode(t.time)); err != nil {
		return err
	}
	if err := body.writeTo(t.out); err != nil {
		return err
	}
	padding := -body.size & (recordSize - 1)
	t.written += recordSize + body.size + padding
	_, err := t.out.Write(zeros[:padding])
	return err
}

func (h tarHeader) encode(time int64) []byte {
	record := make([]byte, recordSize)
	octal := func(field []byte, value int64) {
		for i := len(field) - 2; i >= 0; i, value = i-1, value>>3 {
			field[i] = '0' + byte(value&7)
		}
	}
	copy(record[:100], h.name)
	octal(record[100:108], int64(h.mode))
	octal(record[108:116], 0) // owner
	octal(record[116:124], 0) // group
	octal(record[124:136], h.size)
	octal(record[136:148], time)
	record[156] = h.kind
	copy(record[157:257], h.link)
	copy(record[257:], "ustar\x0000")
	copy(record[265:], "root")
	copy(record[297:], "root")
	octal(record[329:337], 0) // device
	octal(record[337:345], 0)
	copy(record[345:500], h.prefix)
	checksum := int64(8 * ' ') // its own field counts as blanks
	for _, b := range record {
		checksum += int64(b)
	}
	octal(record[148:156], checksum)
	return record
}

// finish writes at least two empty records, up to the end of a block.
func (t *tarWriter) finish() error {
	padding := blockSize - t.written%blockSize
	if padding < 2*recordSize {
		padding += blockSize
	}
	_, err := t.out.Write(zeros[:padding])
	return err
}
