package iocount

import (
	"errors"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"testing/iotest"
)

func TestReaderCountsBytesThatComeWithEOF(t *testing.T) {
	var total atomic.Int64
	data, err := io.ReadAll(NewReader(iotest.DataErrReader(strings.NewReader("pack")), &total))
	if string(data) != "pack" || err != nil || total.Load() != 4 {
		t.Errorf("read %q, counted %d, error %v", data, total.Load(), err)
	}
}

type shortWriter struct{}

func (shortWriter) Write([]byte) (int, error) { return 1, io.ErrShortWrite }

func TestWriterCountsOnlyWhatWasWritten(t *testing.T) {
	var total atomic.Int64
	_, err := io.WriteString(NewWriter(shortWriter{}, &total), "pack")
	if !errors.Is(err, io.ErrShortWrite) || total.Load() != 1 {
		t.Errorf("counted %d, error %v", total.Load(), err)
	}
}
