package pack

import (
	"hash"
	"io"
	"sync"

	"packd/internal/git/object"
)

// Small enough to stay in the processor's cache between the copy, the hash and the send.
const blockSize = 4 * 65515

const blocksQueued = 4

// WriterMemory is the most that a Writer holds: two queues, and a block in each of three goroutines.
const WriterMemory = (2*blocksQueued + 3) * blockSize

var blocks = sync.Pool{New: func() any { return new([blockSize]byte) }}

// Writer frames entries as a pack. Blocks are filled, hashed and sent by a goroutine each.
// After the first error every call fails, and no checksum is written.
type Writer struct {
	dest    io.Writer
	sum     hash.Hash
	block   []byte
	offset  int64
	scratch []byte
	err     error

	filled  chan []byte // nil until the pack outgrows one block
	failure chan error
}

// NewWriter begins a pack of count entries. End it with Finish or Abort.
func NewWriter(dest io.Writer, format object.Format, count int) *Writer {
	w := &Writer{dest: dest, sum: format.NewChecksum(), offset: HeaderSize}
	w.block = AppendHeader(blocks.Get().(*[blockSize]byte)[:0], count)
	return w
}

// Offset is where the next byte goes.
func (w *Writer) Offset() int64 { return w.offset }

// Write adds stored bytes: whole entries, or the deflated data after Begin.
func (w *Writer) Write(data []byte) (int, error) {
	for rest := data; len(rest) > 0 && w.err == nil; {
		n := copy(w.block[len(w.block):blockSize], rest)
		w.block = w.block[:len(w.block)+n]
		rest = rest[n:]
		if len(w.block) == blockSize {
			w.sendBlock()
		}
	}
	if w.err != nil {
		return 0, w.err
	}
	w.offset += int64(len(data))
	return len(data), nil
}

// Begin adds an entry's header. A delta's BaseOffset is one that Offset returned.
func (w *Writer) Begin(entry Entry) error {
	entry.Offset = w.offset
	w.scratch = entry.AppendHeader(w.scratch[:0])
	_, err := w.Write(w.scratch)
	return err
}

// Add adds an entry with its deflated data.
func (w *Writer) Add(entry Entry, deflated []byte) error {
	if err := w.Begin(entry); err != nil {
		return err
	}
	_, err := w.Write(deflated)
	return err
}

// AddStreaming adds a whole object of any size.
func (w *Writer) AddStreaming(objects object.Reader, id object.ID) error {
	kind, size, source, err := objects.Stream(id)
	if err != nil {
		return err
	}
	defer source.Close()
	if err := w.Begin(Entry{Kind: Kind(kind), Size: size}); err != nil {
		return err
	}
	return DeflateTo(w, source, Quick)
}

func (w *Writer) sendBlock() {
	if w.filled == nil {
		w.filled = make(chan []byte, blocksQueued)
		w.failure = make(chan error, 1)
		hashed := make(chan []byte, blocksQueued)
		go hashBlocks(w.sum, w.filled, hashed)
		go sendBlocks(w.dest, hashed, w.failure)
	}
	select {
	case w.filled <- w.block:
		w.block = blocks.Get().(*[blockSize]byte)[:0]
	case w.err = <-w.failure:
	}
}

func hashBlocks(sum hash.Hash, filled <-chan []byte, hashed chan<- []byte) {
	defer close(hashed)
	for block := range filled {
		sum.Write(block)
		hashed <- block
	}
}

// sendBlocks reports the first failure, and discards what comes after it.
func sendBlocks(dest io.Writer, hashed <-chan []byte, failure chan<- error) {
	defer close(failure)
	var err error
	for block := range hashed {
		if err == nil {
			if _, err = dest.Write(block); err != nil {
				failure <- err
			}
		}
		blocks.Put((*[blockSize]byte)(block))
	}
}

// Abort stops the writer; nothing reaches the destination after it returns. It may follow Finish.
func (w *Writer) Abort() {
	if w.filled != nil {
		close(w.filled)
		if err := <-w.failure; w.err == nil {
			w.err = err
		}
		w.filled = nil
	}
}

// Finish sends what is left, and the checksum.
func (w *Writer) Finish() error {
	w.Abort()
	if w.err != nil {
		return w.err
	}
	w.sum.Write(w.block)
	_, err := w.dest.Write(w.sum.Sum(w.block))
	blocks.Put((*[blockSize]byte)(w.block[:blockSize]))
	w.block = nil
	w.err = io.ErrClosedPipe
	return err
}
