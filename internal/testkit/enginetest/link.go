package enginetest

import (
	"bytes"
	"io"
	"net"
	"sync"
	"testing"
)

// Link is the network between nodes and one engine, which a test can cut.
type Link struct {
	listener net.Listener
	engine   string

	mu     sync.Mutex
	cut    bool
	conns  map[net.Conn]bool
	marker []byte
	caught func(deliver func())
	onSend func()
}

// Linked returns the same space, reached through two new links.
func (s Space) Linked(t testing.TB) (via Space, postgres, s3 *Link) {
	postgres = newLink(t, s.PostgresAddr)
	s3 = newLink(t, s.S3Addr)
	s.PostgresAddr = postgres.listener.Addr().String()
	s.S3Addr = s3.listener.Addr().String()
	return s, postgres, s3
}

func newLink(t testing.TB, engine string) *Link {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	l := &Link{listener: listener, engine: engine, conns: map[net.Conn]bool{}}
	t.Cleanup(func() {
		listener.Close()
		l.Cut()
	})
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go l.carry(client)
		}
	}()
	return l
}

// Cut breaks every connection, and new ones until Mend.
func (l *Link) Cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cut = true
	for conn := range l.conns {
		conn.Close()
	}
	clear(l.conns)
}

// Mend lets connections through again.
func (l *Link) Mend() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.cut = false
}

// Catch hangs up on the next client that sends marker. The engine receives neither the bytes nor the close
// until caught calls deliver, which sends the bytes on and waits for the engine to finish with them.
func (l *Link) Catch(marker string, caught func(deliver func())) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.marker = []byte(marker)
	l.caught = caught
}

// OnSend has f called, from any goroutine, before each piece that a client sends reaches the engine.
// Nil ends that.
func (l *Link) OnSend(f func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.onSend = f
}

func (l *Link) announceSend() {
	l.mu.Lock()
	onSend := l.onSend
	l.mu.Unlock()
	if onSend != nil {
		onSend()
	}
}

func (l *Link) admit(client net.Conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.cut {
		l.conns[client] = true
	}
	return !l.cut
}

func (l *Link) trap(data []byte) (caught func(func())) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.caught != nil && bytes.Contains(data, l.marker) {
		caught, l.caught = l.caught, nil
	}
	return caught
}

func (l *Link) carry(client net.Conn) {
	defer client.Close()
	if !l.admit(client) {
		return
	}
	engine, err := net.Dial("tcp", l.engine)
	if err != nil {
		return
	}
	defer engine.Close()
	answered := make(chan struct{})
	go func() {
		_, _ = io.Copy(client, engine)
		client.Close()
		_, _ = io.Copy(io.Discard, engine)
		close(answered)
	}()
	for buf := make([]byte, 64<<10); ; {
		n, err := client.Read(buf)
		if caught := l.trap(buf[:n]); caught != nil {
			client.Close()
			caught(func() {
				_, _ = engine.Write(buf[:n])
				_ = engine.(*net.TCPConn).CloseWrite()
				<-answered
			})
			return
		}
		if n > 0 {
			l.announceSend()
		}
		if _, writeErr := engine.Write(buf[:n]); err != nil || writeErr != nil {
			return
		}
	}
}
