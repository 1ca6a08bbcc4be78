package reftable

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"sync"

	"github.com/klauspost/compress/zlib"

	"packd/internal/git/object"
)

const (
	usualBlockSize  = 4096
	maxBlockSize    = 1<<24 - 1
	restartInterval = 16
	maxRestarts     = 1<<16 - 1
	// recordOverhead is more than a record's ids and numbers take, with its share of the block's frame.
	recordOverhead = 160
)

// Encode writes a table whose records are in order, as Merge leaves them.
func Encode(format object.Format, t Table) ([]byte, error) {
	w := writer{header: headerSize(format), blockSize: blockSizeFor(t)}
	if w.blockSize > maxBlockSize {
		return nil, errors.New("a record is too large for a reftable")
	}
	w.out = appendHeader(nil, format, w.blockSize, t)
	var value []byte
	for _, ref := range t.Refs {
		value = appendRef(value[:0], ref, t.MinIndex)
		w.add(refBlock, ref.Name, byte(ref.Kind), value)
	}
	refIndex := w.endSection()
	w.padding, w.unaligned = 0, true
	logStart := 0
	if len(t.Logs) > 0 {
		logStart = w.position()
	}
	for _, log := range t.Logs {
		kind, key := byte(0), binary.BigEndian.AppendUint64(append([]byte(log.Name), 0), ^log.Index)
		value = value[:0]
		if !log.Deleted {
			kind, value = 1, appendLog(value, log)
		}
		w.add(logBlock, string(key), kind, value)
	}
	logIndex := w.endSection()

	footer := bytes.Clone(w.out[:w.header])
	for _, position := range []int{refIndex, 0, 0, logStart, logIndex} { // the optional object blocks are left out
		footer = binary.BigEndian.AppendUint64(footer, uint64(position))
	}
	return append(w.out, binary.BigEndian.AppendUint32(footer, crc32.ChecksumIEEE(footer))...), nil
}

// blockSizeFor leaves room for any two records, so that each level of an index is smaller than the last.
func blockSizeFor(t Table) int {
	longest := 0
	for _, ref := range t.Refs {
		longest = max(longest, len(ref.Name)+len(ref.Target))
	}
	for _, log := range t.Logs {
		longest = max(longest, len(log.Name)+len(log.Who)+len(log.Email)+len(log.Message))
	}
	size := usualBlockSize
	for size < 2*(longest+recordOverhead) {
		size *= 2
	}
	return size
}

func appendRef(dst []byte, ref Ref, minIndex uint64) []byte {
	dst = appendVarint(dst, ref.Index-minIndex)
	switch ref.Kind {
	case Direct:
		return append(dst, ref.ID.Raw()...)
	case Peeled:
		return append(append(dst, ref.ID.Raw()...), ref.Peeled.Raw()...)
	case Symbolic:
		return appendText(dst, ref.Target)
	}
	return dst
}

func appendLog(dst []byte, log Log) []byte {
	dst = append(append(dst, log.Old.Raw()...), log.New.Raw()...)
	dst = appendVarint(appendText(appendText(dst, log.Who), log.Email), log.Time)
	return appendText(binary.BigEndian.AppendUint16(dst, uint16(log.Zone)), log.Message)
}

func appendText(dst []byte, text string) []byte {
	return append(appendVarint(dst, uint64(len(text))), text...)
}

func appendVarint(dst []byte, value uint64) []byte {
	var digits [10]byte
	at := len(digits) - 1
	digits[at] = byte(value & 0x7f)
	for value >>= 7; value > 0; value >>= 7 {
		value--
		at--
		digits[at] = 0x80 | byte(value&0x7f)
	}
	return append(dst, digits[at:]...)
}

type writer struct {
	out               []byte
	header, blockSize int
	unaligned         bool // from the logs on, blocks are not padded
	padding           int  // to be written before the next block
	finished          []blockEnd

	// The open block, if records is not zero.
	blockType byte
	start     int
	records   int
	restarts  []byte
	lastKey   string
}

// blockEnd is what an index says of a block.
type blockEnd struct {
	lastKey string
	start   int
}

// position is where the next block starts. The first one takes in the file's header.
func (w *writer) position() int {
	if len(w.out) == w.header {
		return 0
	}
	return len(w.out) + w.padding
}

func (w *writer) add(blockType byte, key string, kind byte, value []byte) {
	const frame = 2*5 + 3 + 2 // two lengths, a restart, the count of restarts
	if w.records > 0 && (len(w.out)-w.start+len(w.restarts)+len(key)+len(value)+frame > w.blockSize || len(w.restarts) == 3*maxRestarts) {
		w.endBlock()
	}
	if w.records == 0 {
		w.blockType, w.start = blockType, w.position()
		w.out = append(append(w.out, make([]byte, w.padding)...), blockType, 0, 0, 0)
	}
	shared := 0
	if w.records%restartInterval == 0 {
		w.restarts = appendUint24(w.restarts, len(w.out)-w.start)
	} else {
		for shared < min(len(key), len(w.lastKey)) && key[shared] == w.lastKey[shared] {
			shared++
		}
	}
	w.out = appendVarint(appendVarint(w.out, uint64(shared)), uint64(len(key)-shared)<<3|uint64(kind))
	w.out = append(append(w.out, key[shared:]...), value...)
	w.lastKey = key
	w.records++
}

func (w *writer) endBlock() {
	if w.records == 0 {
		return
	}
	w.out = binary.BigEndian.AppendUint16(append(w.out, w.restarts...), uint16(len(w.restarts)/3))
	head, size := max(w.start, w.header), len(w.out)-w.start
	copy(w.out[head+1:], appendUint24(nil, size))
	if w.blockType == logBlock {
		w.out = append(w.out[:head+blockHeaderSize], deflate(w.out[head+blockHeaderSize:])...)
	}
	if !w.unaligned {
		w.padding = w.blockSize - size
	}
	w.finished = append(w.finished, blockEnd{w.lastKey, w.start})
	w.records, w.restarts = 0, w.restarts[:0]
}

// endSection indexes the blocks written since the last call, and returns where the root is: 0 for none.
func (w *writer) endSection() (root int) {
	w.endBlock()
	for len(w.finished) > 1 {
		level := w.finished
		w.finished = nil
		root = w.position()
		for _, block := range level {
			w.add(indexBlock, block.lastKey, 0, appendVarint(nil, uint64(block.start)))
		}
		w.endBlock()
	}
	w.finished = nil
	return root
}

var deflaters = sync.Pool{New: func() any { return zlib.NewWriter(nil) }}

func deflate(data []byte) []byte {
	var packed bytes.Buffer
	stream := deflaters.Get().(*zlib.Writer)
	defer deflaters.Put(stream)
	stream.Reset(&packed)
	_, _ = stream.Write(data) // a Buffer takes everything
	_ = stream.Close()
	return packed.Bytes()
}
