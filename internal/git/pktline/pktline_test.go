package pktline

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/synctest"
	"time"
)

func TestBadStreams(t *testing.T) {
	for stream, want := range map[string]error{
		"": io.EOF, "00": io.ErrUnexpectedEOF, "0005": io.ErrUnexpectedEOF,
		"0003": ErrMalformed, "fff1": ErrMalformed, "+005x": ErrMalformed, "GET /": ErrMalformed,
	} {
		if _, err := NewReader(strings.NewReader(stream)).Next(); !errors.Is(err, want) {
			t.Errorf("%q: %v, want %v", stream, err, want)
		}
	}
}

func TestOverlongPacketIsAnError(t *testing.T) {
	var out bytes.Buffer
	w := NewWriter(&out)
	w.Line(strings.Repeat("x", MaxData))
	if w.Send() == nil || out.Len() > 0 {
		t.Fatal("it was sent")
	}
}

func TestBandsAreCutToSize(t *testing.T) {
	data := bytes.Repeat([]byte("0123456"), 100_000)
	for _, size := range []int{SmallBandSize, MaxSize} {
		var stream, got bytes.Buffer
		if _, err := NewMux(&stream, size).Band(BandProgress).Write(data); err != nil {
			t.Fatal(err)
		}
		for r := NewReader(&stream); stream.Len() > 0; {
			packet, err := r.Next()
			if err != nil || len(packet.Data)+HeaderSize > size || Band(packet.Data[0]) != BandProgress {
				t.Fatalf("a packet of %d bytes: %v", len(packet.Data), err)
			}
			got.Write(packet.Data[1:])
		}
		if !bytes.Equal(got.Bytes(), data) {
			t.Fatal("the data changed")
		}
	}
}

func TestKeepAliveFillsSilenceOnly(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var stream bytes.Buffer
		mux := NewMux(&stream, MaxSize)
		stop := mux.KeepAlive(5 * time.Second)
		time.Sleep(4 * time.Second)
		_, _ = mux.Band(BandProgress).Write([]byte("x"))
		time.Sleep(11 * time.Second)
		stop()
		time.Sleep(time.Minute)
		if got, want := stream.String(), "0006\x02x0005\x010005\x01"; got != want {
			t.Fatalf("%q, want %q", got, want)
		}
	})
}

func FuzzReader(f *testing.F) {
	f.Add([]byte("0006a\n00010004000Ahello\n0000"))
	f.Fuzz(func(t *testing.T, stream []byte) {
		source := bytes.NewReader(stream)
		for r := NewReader(source); ; {
			start := r.Offset()
			packet, err := r.Next()
			if err != nil {
				return
			}
			if end := r.Offset(); int(end) != len(stream)-source.Len() || !bytes.Equal(packet.Data, stream[start+HeaderSize:end]) {
				t.Fatalf("the packet at %d is %q", start, packet.Data)
			}
		}
	})
}
