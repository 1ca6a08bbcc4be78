// Package bucket keeps immutable files in an S3 bucket.
package bucket

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"time"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"packd/internal/config"
)

// Key names a file in the bucket.
type Key string

// ErrMissing reports a key that the bucket does not have.
var ErrMissing = errors.New("not in the bucket")

const (
	dialTimeout = 5 * time.Second
	idleTimeout = 30 * time.Second
)

// Bucket is safe for concurrent use.
type Bucket struct {
	client    minio.Core
	transport *http.Transport
	at        config.BucketURL
}

// Open takes the keys from the environment and nowhere else. It makes no request.
func Open(at config.BucketURL) (*Bucket, error) {
	id, secret := os.Getenv("AWS_ACCESS_KEY_ID"), os.Getenv("AWS_SECRET_ACCESS_KEY")
	if id == "" || secret == "" {
		return nil, errors.New("the cluster's bucket needs keys: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	}
	transport, err := minio.DefaultTransport(at.Secure)
	if err != nil {
		return nil, err
	}
	transport.DialContext = dial
	transport.IdleConnTimeout = idleTimeout / 2
	transport.MaxIdleConnsPerHost = 64
	client, err := minio.NewCore(at.Host, &minio.Options{
		Creds:      credentials.NewStaticV4(id, secret, os.Getenv("AWS_SESSION_TOKEN")),
		Region:     cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
		Secure:     at.Secure,
		Transport:  transport,
		MaxRetries: 3,
	})
	if err != nil {
		return nil, fmt.Errorf("the cluster's bucket: %w", err)
	}
	return &Bucket{*client, transport, at}, nil
}

// Close drops the idle connections.
func (b *Bucket) Close() { b.transport.CloseIdleConnections() }

// Check reports whether the bucket answers, exists, and accepts the keys.
func (b *Bucket) Check(ctx context.Context) error {
	exists, err := b.client.BucketExists(ctx, b.at.Bucket)
	if err == nil && !exists {
		return fmt.Errorf("%s has no bucket named %q: create it", b.at.Host, b.at.Bucket)
	}
	return err
}

// Put stores a file, which the bucket verifies.
func (b *Bucket) Put(ctx context.Context, key Key, content io.ReadSeeker, size int64) error {
	_, err := b.client.Client.PutObject(ctx, b.at.Bucket, b.name(key), content, size,
		minio.PutObjectOptions{SendContentMd5: true, DisableContentSha256: true})
	return err
}

// Get reads a file from an offset to its end.
func (b *Bucket) Get(ctx context.Context, key Key, offset int64) (io.ReadCloser, error) {
	var options minio.GetObjectOptions
	if offset > 0 {
		if err := options.SetRange(offset, 0); err != nil {
			return nil, err
		}
	}
	content, _, _, err := b.client.GetObject(ctx, b.at.Bucket, b.name(key), options)
	if minio.ToErrorResponse(err).Code == minio.NoSuchKey {
		return nil, fmt.Errorf("%s is %w", key, ErrMissing)
	}
	return content, err
}

// Delete removes a file, which need not exist.
func (b *Bucket) Delete(ctx context.Context, key Key) error {
	return b.client.RemoveObject(ctx, b.at.Bucket, b.name(key), minio.RemoveObjectOptions{})
}

func (b *Bucket) name(key Key) string { return b.at.Prefix + string(key) }

func dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: dialTimeout}).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return idleConn{conn}, nil
}

// idleConn fails when nothing has moved for a while, however long a transfer takes.
type idleConn struct{ net.Conn }

func (c idleConn) Read(buf []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(idleTimeout)) // the read reports a closed connection
	return c.Conn.Read(buf)
}

func (c idleConn) Write(data []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(idleTimeout))
	return c.Conn.Write(data)
}
