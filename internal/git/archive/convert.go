package archive

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"packd/internal/base/limits"
	"packd/internal/git/archive/attributes"
	"packd/internal/git/archive/pretty"
	"packd/internal/git/object"
)

// convert applies a file's attributes to its content, in Git's order.
func (a *Archive) convert(ctx context.Context, e entry, attrs attributes.Values) (file content, err error) {
	file = e.content
	substitute := a.formatter != nil && attrs["export-subst"] == attributes.Set
	if file.size > a.settings.bigFile && !substitute {
		return file, nil
	}
	rewrite := func(wanted bool, change func([]byte) ([]byte, error)) {
		if wanted && err == nil {
			file, err = a.rewrite(ctx, e.path, file, change)
		}
	}
	rewrite(attrs["ident"] == attributes.Set, func(data []byte) ([]byte, error) { return a.expandIdent(ctx, data, e.id) })
	if err == nil {
		file, err = a.settings.lineEndings.apply(file, attrs)
	}
	target := findEncoding(attrs["working-tree-encoding"])
	rewrite(target != nil && file.size > 0, func(data []byte) ([]byte, error) { return reencode(data, target), nil })
	rewrite(substitute, func(data []byte) ([]byte, error) { return a.formatter.Substitute(ctx, data) })
	return file, err
}

func (a *Archive) rewrite(ctx context.Context, path string, file content, change func([]byte) ([]byte, error)) (content, error) {
	what := fmt.Sprintf("%q, which its attributes rewrite,", path)
	const copies = 6 // the file, and what UTF-32 makes of it
	if err := a.fileMemory.Grow(ctx, copies*min(limits.Bytes(file.size), a.limits.MetadataSize)); err != nil {
		return file, err
	}
	data, err := file.load(what, a.limits.MetadataSize)
	if err == nil {
		data, err = change(data)
	}
	if err == nil {
		err = a.fileMemory.Grow(ctx, limits.Bytes(cap(data)))
	}
	if errors.Is(err, pretty.ErrTooLarge) {
		err = limits.Exceeded("metadata_size", what, a.limits.MetadataSize)
	}
	return bytesContent(data), err
}

// identMark leaves out marks with blanks inside, which belong to other version control systems.
var identMark = regexp.MustCompile(`\$Id(:[^$\n]?[^$\n ]* ?)?\$`)

func (a *Archive) expandIdent(ctx context.Context, data []byte, id object.ID) ([]byte, error) {
	const copies = 3 // the file, and a result that grows
	mark := []byte("$Id: " + id.String() + " $")
	size := len(data) + len(mark)*bytes.Count(data, []byte("$Id"))
	if err := a.fileMemory.Grow(ctx, copies*limits.Bytes(size)); err != nil {
		return nil, err
	}
	return identMark.ReplaceAllLiteral(data, mark), nil
}

// findEncoding returns nil for UTF-8 and for names that it does not know.
func findEncoding(value attributes.Value) encoding.Encoding {
	switch name := strings.ToUpper(string(value)); strings.Replace(name, "UTF-", "UTF", 1) {
	case "", "UTF8":
		return nil
	case "UTF16", "UTF16LE-BOM":
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case "UTF16BE-BOM":
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case "UTF32":
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case "UTF32LE":
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case "UTF32BE":
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	default:
		found, _ := ianaindex.IANA.Encoding(strings.NewReplacer("CP125", "WINDOWS-125", "SHIFT-JIS", "SHIFT_JIS").Replace(name))
		return found
	}
}

// reencode leaves text as it is if the encoding cannot express it, as Git does.
func reencode(data []byte, target encoding.Encoding) []byte {
	if encoded, err := target.NewEncoder().Bytes(data); err == nil && utf8.Valid(data) {
		return encoded
	}
	return data
}
