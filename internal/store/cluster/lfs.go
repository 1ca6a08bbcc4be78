package cluster

import (
	"context"
	"errors"
	"io"

	"packd/internal/records/lfs"
	"packd/internal/store/cluster/bucket"
	"packd/internal/store/cluster/ledger"
)

// LFSContent implements store.Store. Nodes keep none of it.
func (n *Node) LFSContent() lfs.Content { return lfsContent{n} }

type lfsContent struct{ *Node }

func (c lfsContent) Put(ctx context.Context, key lfs.Key, file string) error {
	uploads, err := c.upload(ctx, ledger.LFS, []localFile{{file, string(key)}})
	if err != nil {
		return err
	}
	return c.ledger.PublishLFS(ctx, uploads[0])
}

func (c lfsContent) Open(ctx context.Context, key lfs.Key) (io.ReadSeekCloser, error) {
	file, err := c.ledger.FindLFS(ctx, string(key))
	if err != nil {
		return nil, err
	}
	// Asking at once lets an outage show before the answer's headers are sent.
	r := &bucketReader{ctx: ctx, bucket: c.bucket, file: file}
	if err := r.reopen(); err != nil {
		return nil, err
	}
	return r, nil
}

func (c lfsContent) Delete(ctx context.Context, key lfs.Key) error {
	return c.ledger.RemoveLFS(ctx, string(key))
}

// bucketReader makes a new request whenever it is read from somewhere else than it stopped.
type bucketReader struct {
	ctx    context.Context
	bucket *bucket.Bucket
	file   ledger.File

	offset   int64
	body     io.ReadCloser
	bodyFrom int64
}

func (r *bucketReader) reopen() error {
	body, err := r.bucket.Get(r.ctx, r.file.Key, r.offset)
	if err != nil {
		return bucketError{err}
	}
	if r.body != nil {
		r.body.Close()
	}
	r.body, r.bodyFrom = body, r.offset
	return nil
}

func (r *bucketReader) Read(buf []byte) (int, error) {
	if r.offset >= int64(r.file.Size) {
		return 0, io.EOF
	}
	if r.offset != r.bodyFrom {
		if err := r.reopen(); err != nil {
			return 0, err
		}
	}
	n, err := r.body.Read(buf)
	r.offset += int64(n)
	r.bodyFrom = r.offset
	return n, err
}

func (r *bucketReader) Seek(offset int64, whence int) (int64, error) {
	switch whence {
	case io.SeekCurrent:
		offset += r.offset
	case io.SeekEnd:
		offset += int64(r.file.Size)
	}
	if offset < 0 {
		return 0, errors.New("seek before the start of an LFS object")
	}
	r.offset = offset
	return offset, nil
}

func (r *bucketReader) Close() error { return r.body.Close() }
