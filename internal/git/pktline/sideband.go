package pktline

import (
	"io"
	"sync"
	"time"
)

// Band is a side-band channel.
type Band byte

// The three channels.
const (
	BandData     Band = 1
	BandProgress Band = 2
	BandError    Band = 3
)

// SmallBandSize is the packet size of plain side-band; side-band-64k uses MaxSize.
const SmallBandSize = 1000

// packetsPerWrite bounds the buffer while keeping system calls few.
const packetsPerWrite = 4

var frameBuffers = sync.Pool{New: func() any { return new([packetsPerWrite * MaxSize]byte) }}

// Mux writes side-band packets to an unbuffered stream. It is safe for concurrent use.
type Mux struct {
	dest    io.Writer
	maxData int

	mu       sync.Mutex
	lastSent time.Time
	err      error
}

// NewMux returns a Mux whose packets are at most packetSize bytes long.
func NewMux(dest io.Writer, packetSize int) *Mux {
	return &Mux{dest: dest, maxData: packetSize - HeaderSize - 1, lastSent: time.Now()}
}

// Band returns a writer for one channel. Each Write is sent at once.
func (m *Mux) Band(band Band) io.Writer { return bandWriter{m, band} }

type bandWriter struct {
	mux  *Mux
	band Band
}

func (w bandWriter) Write(data []byte) (int, error) {
	buf := frameBuffers.Get().(*[packetsPerWrite * MaxSize]byte)
	defer frameBuffers.Put(buf)
	for sent := 0; sent < len(data); {
		frames, next := buf[:0], sent
		for next < len(data) && cap(frames)-len(frames) >= MaxSize {
			size := min(len(data)-next, w.mux.maxData)
			frames = append(AppendHeader(frames, size+1), byte(w.band))
			frames = append(frames, data[next:next+size]...)
			next += size
		}
		if err := w.mux.send(frames); err != nil {
			return sent, err
		}
		sent = next
	}
	return len(data), nil
}

// Flush sends the flush packet that ends the multiplexed stream.
func (m *Mux) Flush() error { return m.send([]byte("0000")) }

func (m *Mux) send(frames []byte) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.err == nil {
		_, m.err = m.dest.Write(frames)
		m.lastSent = time.Now()
	}
	return m.err
}

func (m *Mux) silence() time.Duration {
	m.mu.Lock()
	defer m.mu.Unlock()
	return time.Since(m.lastSent)
}

// KeepAlive sends an empty data packet after each silent interval, until stop returns.
// An interval that is not positive sends none. Stop may be called more than once.
func (m *Mux) KeepAlive(interval time.Duration) (stop func()) {
	if interval <= 0 {
		return func() {}
	}
	var (
		mu      sync.Mutex
		stopped bool
		timer   *time.Timer
	)
	mu.Lock()
	defer mu.Unlock()
	timer = time.AfterFunc(interval, func() {
		mu.Lock()
		defer mu.Unlock()
		if stopped {
			return
		}
		if silent := m.silence(); silent < interval {
			timer.Reset(interval - silent)
		} else if m.send([]byte("0005\x01")) == nil {
			timer.Reset(interval)
		}
	})
	return func() {
		mu.Lock()
		defer mu.Unlock()
		stopped = true
		timer.Stop()
	}
}
