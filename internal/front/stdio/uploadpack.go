package stdio

import (
	"context"
	"fmt"
	"io"
	"time"

	"packd/internal/git/fetch"
)

// UploadPack serves fetches and clones. If idle is positive, it gives up once no byte has moved for that
// long, leaving behind a goroutine that waits on the client: the process should then exit.
func UploadPack(ctx context.Context, call Call, idle time.Duration) error {
	if idle <= 0 {
		return uploadPack(ctx, call)
	}
	stream := &idleTimerStream{in: call.In, out: call.Out, idle: idle, timer: time.NewTimer(idle)}
	call.In, call.Out = stream, stream
	result := make(chan error, 1)
	go func() { result <- uploadPack(ctx, call) }()
	select {
	case err := <-result:
		return err
	case <-stream.timer.C:
		return fmt.Errorf("upload-pack: the client was idle for %s", idle)
	}
}

func uploadPack(ctx context.Context, call Call) error {
	r, err := call.open(false)
	if err != nil {
		return err
	}
	defer r.Close()
	options := fetch.Options{
		Version:     version(),
		Stateless:   call.Stateless,
		Namespace:   namespace(),
		GitDefaults: true,
		Agent:       agent(),
		Stderr:      call.Err,
	}
	if call.AdvertiseOnly {
		return fetch.Advertise(ctx, r, call.Out, options)
	}
	return fetch.Serve(ctx, r, call.In, call.Out, options)
}

// idleTimerStream resets a timer whenever bytes move.
type idleTimerStream struct {
	in    io.Reader
	out   io.Writer
	idle  time.Duration
	timer *time.Timer
}

func (w *idleTimerStream) Read(data []byte) (int, error) {
	defer w.timer.Reset(w.idle)
	return w.in.Read(data)
}

// Write goes in small steps, so that a slow client is seen to make progress.
func (w *idleTimerStream) Write(data []byte) (written int, err error) {
	const step = 32 << 10
	for written < len(data) && err == nil {
		var n int
		n, err = w.out.Write(data[written:min(written+step, len(data))])
		written += n
		w.timer.Reset(w.idle)
	}
	return written, err
}
