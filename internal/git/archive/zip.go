package archive

import (
	"archive/zip"
	"io"
	"io/fs"
	"time"

	"github.com/klauspost/compress/flate"

	"packd/internal/base/limits"
	"packd/internal/git/object"
)

// zipEntryCost is about what the writer keeps of each entry, beside its name, until the end.
const zipEntryCost = 64

// zipEntryMemory is the most that this takes on the heap.
const zipEntryMemory = 320

type zipWriter struct {
	out     *zip.Writer
	time    time.Time
	method  uint16
	listing limits.Bytes
	limit   limits.Bytes
}

// newZip begins an archive. The commit is zero for a bare tree.
func newZip(out io.Writer, commit object.ID, when time.Time, level int, limit limits.Bytes) (*zipWriter, error) {
	z := &zipWriter{out: zip.NewWriter(out), time: when, method: zip.Deflate, limit: limit}
	if level == 0 {
		z.method = zip.Store
	}
	compressor, err := flate.NewWriter(nil, level)
	if err != nil {
		return nil, err
	}
	z.out.RegisterCompressor(zip.Deflate, func(w io.Writer) (io.WriteCloser, error) {
		compressor.Reset(w)
		return compressor, nil
	})
	if commit.IsZero() {
		return z, nil
	}
	return z, z.out.SetComment(commit.String())
}

func (z *zipWriter) add(e entry) error {
	z.listing += limits.Bytes(zipEntryCost + len(e.path))
	if z.listing > z.limit {
		return limits.Exceeded("metadata_size", "the zip's list of files (tar needs none)", z.limit)
	}
	header := &zip.FileHeader{Name: e.path, Method: z.method, Modified: z.time}
	switch e.mode {
	case object.ModeTree, object.ModeSubmodule:
		header.SetMode(fs.ModeDir | 0o755)
		_, err := z.out.CreateHeader(header)
		return err
	case object.ModeSymlink:
		header.SetMode(fs.ModeSymlink | 0o777)
	default:
		header.SetMode(fs.FileMode(e.mode) & fs.ModePerm)
	}
	member, err := z.out.CreateHeader(header)
	if err != nil {
		return err
	}
	return e.content.writeTo(member)
}

func (z *zipWriter) finish() error { return z.out.Close() }
