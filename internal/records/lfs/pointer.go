// Package lfs keeps the content and the locks of Git LFS. Which repository holds what is in SQL;
// the bytes are in a Content store.
package lfs

import (
	"fmt"
	"regexp"
	"strconv"

	"packd/internal/base/limits"
)

// MaxPointerSize is the size of the largest blob that can be a pointer.
const MaxPointerSize = 1023

// OID names content by its SHA-256, in lower-case hexadecimal.
type OID string

var (
	oidPattern     = regexp.MustCompile(`^[0-9a-f]{64}$`)
	namedPattern   = regexp.MustCompile(`sha256:([0-9a-f]{64})`)
	pointerPattern = regexp.MustCompile(`^\s*version https://(?:git-lfs|hawser)\.github\.com/spec/v1\r?\n` +
		`(?:ext-\d-\S+ sha256:[0-9a-f]{64}\r?\n)*oid sha256:([0-9a-f]{64})\r?\nsize (\d{1,18})\s*$`)
)

// ParseOID checks an id that a client sent.
func ParseOID(text string) (OID, error) {
	if !oidPattern.MatchString(text) {
		return "", fmt.Errorf("%.80q is not a SHA-256 in lower-case hexadecimal", text)
	}
	return OID(text), nil
}

// Pointer is what Git stores in place of a large file.
type Pointer struct {
	OID  OID
	Size limits.Bytes
}

// ParsePointer reports whether a blob is a pointer, also one whose line endings were converted.
func ParsePointer(blob []byte) (Pointer, bool) {
	if len(blob) > MaxPointerSize {
		return Pointer{}, false
	}
	parts := pointerPattern.FindSubmatch(blob)
	if parts == nil {
		return Pointer{}, false
	}
	size, err := strconv.ParseInt(string(parts[2]), 10, 64)
	return Pointer{OID(parts[1]), limits.Bytes(size)}, err == nil
}

// NamedBy lists the ids that a blob may point to. Unlike ParsePointer it takes any form that some client might read as a pointer.
func NamedBy(blob []byte) (oids []OID) {
	for _, match := range namedPattern.FindAllSubmatch(blob, -1) {
		oids = append(oids, OID(match[1]))
	}
	return oids
}
