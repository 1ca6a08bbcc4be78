package pack

import (
	"bytes"
	"errors"
	"io"
	"sync"

	"github.com/klauspost/compress/zlib"
)

// maxInflation is the most that deflate can expand; an entry that claims more is corrupt.
const maxInflation = 1032

// inflater is a reusable zlib reader that checks its stream against a stated size.
type inflater struct {
	stream io.ReadCloser
	source bytes.Buffer
	left   int64
	extra  [1]byte
}

var inflaters = sync.Pool{New: func() any { return new(inflater) }}

func (z *inflater) start(source io.Reader, size int64) (err error) {
	z.left = size
	if resetter, ok := z.stream.(zlib.Resetter); ok {
		return inflateError(resetter.Reset(source, nil))
	}
	stream, err := zlib.NewReader(source)
	if err == nil {
		z.stream = stream
	}
	return inflateError(err)
}

func (z *inflater) startBytes(deflated []byte, size int64) error {
	z.source = *bytes.NewBuffer(deflated) // the reader that is decoded in place
	return z.start(&z.source, size)
}

// Read yields exactly the stated size. It reports io.EOF only once the stream's checksum has passed.
func (z *inflater) Read(buf []byte) (int, error) {
	if z.left == 0 {
		switch n, err := io.ReadFull(z.stream, z.extra[:]); {
		case n > 0:
			return 0, corrupt("an object is larger than its header says")
		case errors.Is(err, io.EOF):
			return 0, io.EOF
		default:
			return 0, inflateError(err)
		}
	}
	n, err := z.stream.Read(buf[:min(int64(len(buf)), z.left)])
	z.left -= int64(n)
	if !errors.Is(err, io.EOF) {
		return n, inflateError(err)
	}
	if z.left > 0 {
		return n, corrupt("an object is smaller than its header says")
	}
	return n, nil
}

// fill inflates all of deflated into dst, which has the stated size.
func (z *inflater) fill(dst, deflated []byte) error {
	if err := z.startBytes(deflated, int64(len(dst))); err != nil {
		return err
	}
	for {
		n, err := z.Read(dst)
		dst = dst[n:]
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// sourceError marks a failure of the stream that a pack arrives on, which is no fault of the pack.
type sourceError struct{ error }

func (e sourceError) Unwrap() error { return e.error }

func inflateError(err error) error {
	if err == nil {
		return nil
	}
	if _, ok := errors.AsType[sourceError](err); ok || errors.Is(err, io.ErrUnexpectedEOF) {
		return err
	}
	return corrupt("inflate failed: %v", err)
}

// Effort trades time for size when deflating.
type Effort int

// The efforts, by how long the result is kept.
const (
	Stored   Effort = iota // for data that is too short to gain
	Quick                  // for data that is sent once
	Balanced               // for data that a request waits for, and that is then cached
	Thorough               // for data that is stored
)

var (
	deflateLevels = [...]int{Stored: zlib.NoCompression, Quick: 1, Balanced: 7, Thorough: 9}
	deflaters     [len(deflateLevels)]sync.Pool
)

// DeflateTo writes all of source to dest as one zlib stream.
func DeflateTo(dest io.Writer, source io.Reader, effort Effort) (err error) {
	z, ok := deflaters[effort].Get().(*zlib.Writer)
	if ok {
		z.Reset(dest)
	} else if z, err = zlib.NewWriterLevel(dest, deflateLevels[effort]); err != nil {
		return err
	}
	if _, err = io.Copy(z, source); err == nil {
		err = z.Close()
	}
	deflaters[effort].Put(z)
	return err
}

// Deflate returns data as a zlib stream.
func Deflate(data []byte, effort Effort) []byte {
	var out bytes.Buffer
	if effort == Stored {
		_ = writeStored(&out, bytes.NewReader(data), int64(len(data))) // memory to memory cannot fail
		return out.Bytes()
	}
	_ = DeflateTo(&out, bytes.NewReader(data), effort) // memory to memory cannot fail
	return bytes.Clone(out.Bytes())
}
