package push

import (
	"bytes"
	"io"
	"sync/atomic"
	"time"

	"packd/internal/base/limits"
	"packd/internal/git/object"
)

const (
	// maxDrain bounds what is read of a refused push. Beyond it the answer goes out regardless.
	maxDrain = int64(256 * limits.MiB)
	// lingerTimeout ends a drain that cannot tell where the request ends.
	lingerTimeout = time.Second
)

// skipPack reads past a pack on a connection that stays open, and reports whether it saw the end.
// It inflates nothing: the client now waits for us, so the pack has ended when the last bytes to
// arrive are the checksum of the rest.
func skipPack(in io.Reader, format object.Format) bool {
	sum, size := format.NewChecksum(), format.Size()
	buf := make([]byte, 32<<10)
	kept := 0 // bytes at the start of buf that may be the trailer
	for total := int64(0); total < maxDrain; {
		n, err := in.Read(buf[kept:])
		total += int64(n)
		kept += n
		if body := kept - size; body >= 0 {
			sum.Write(buf[:body])
			kept = copy(buf, buf[body:kept])
			if bytes.Equal(sum.Sum(nil), buf[:size]) {
				return true
			}
		}
		if err != nil {
			break
		}
	}
	return false
}

// linger discards input in the background, so that a client that is still writing gets to read.
// It may outlive the request, until the transport closes the connection.
type linger struct {
	read  atomic.Int64
	ended chan struct{}
}

func startLinger(in io.Reader) *linger {
	l := &linger{ended: make(chan struct{})}
	go func() {
		defer close(l.ended)
		_, _ = io.CopyN(l, in, maxDrain) // an error ends the drain too
	}()
	return l
}

func (l *linger) Write(data []byte) (int, error) {
	l.read.Add(int64(len(data)))
	return len(data), nil
}

// wait returns when the client has closed the connection or sent nothing for lingerTimeout.
func (l *linger) wait() {
	for before := int64(-1); before != l.read.Load(); {
		before = l.read.Load()
		select {
		case <-l.ended:
			return
		case <-time.After(lingerTimeout):
		}
	}
}
