package archive

import (
	"bytes"
	"context"
	"fmt"
	"io"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

// streamAbove is the size from which a blob is not read whole.
const streamAbove = 1 << 20

// content is the bytes of a file. They may be written more than once.
type content struct {
	size    int64
	writeTo func(io.Writer) error
}

func bytesContent(data []byte) content {
	return content{int64(len(data)), func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	}}
}

func blobContent(objects object.Reader, id object.ID) (content, error) {
	kind, size, err := objects.Stat(id)
	switch {
	case err != nil:
		return content{}, err
	case kind != object.TypeBlob:
		return content{}, object.TypeError{ID: id, Got: kind, Want: object.TypeBlob}
	case size <= streamAbove:
		_, data, err := objects.Read(id)
		return bytesContent(data), err
	}
	return content{size, func(w io.Writer) error {
		_, _, stream, err := objects.Stream(id)
		if err != nil {
			return err
		}
		defer stream.Close()
		if n, err := io.Copy(w, stream); err != nil || n == size {
			return err
		}
		return fmt.Errorf("object %s does not have the size that it claims", id)
	}}, nil
}

// yielding lets other requests have their turn while the content is written. It may compress so well that the client is never waited for.
func (c content) yielding(ctx context.Context) content {
	return content{c.size, func(w io.Writer) error { return c.writeTo(yieldingWriter{ctx, w}) }}
}

type yieldingWriter struct {
	ctx context.Context
	out io.Writer
}

func (w yieldingWriter) Write(data []byte) (int, error) {
	if err := throttle.Yield(w.ctx); err != nil {
		return 0, err
	}
	return w.out.Write(data)
}

// load returns the content whole, if it is within limits.metadata_size.
func (c content) load(what string, limit limits.Bytes) ([]byte, error) {
	if limits.Bytes(c.size) > limit {
		return nil, limits.Exceeded("metadata_size", what, limit)
	}
	data := bytes.NewBuffer(make([]byte, 0, c.size))
	err := c.writeTo(data)
	return data.Bytes(), err
}
