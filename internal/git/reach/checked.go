package reach

import (
	"bufio"
	"encoding/binary"
	"hash/crc32"
	"io"
	"runtime"
	"sync/atomic"
	"unsafe"

	"packd/internal/base/mapped"
)

// blockSize is how many bytes one checksum covers.
const blockSize = 4096

func blocksIn(size int) int { return (size + blockSize - 1) / blockSize }

// checkedData is mapped bytes that are followed by a CRC-32C for each block. A block is checked when it
// is first read, so opening costs the same at any size. Reading a bad one ends in mapped.Fail.
type checkedData struct {
	data, sums []byte
	checked    []atomic.Uint64 // a bit for each block
	damaged    atomic.Bool
}

func newCheckedData(content []byte, size int) *checkedData {
	blocks := blocksIn(size)
	return &checkedData{data: content[:size], sums: content[size:][:4*blocks], checked: make([]atomic.Uint64, blocks/64+1)}
}

func (d *checkedData) check(from, to int) {
	for block := uint(from) / blockSize; block*blockSize < uint(to); block++ {
		if d.checked[block/64].Load()&(1<<(block%64)) == 0 {
			d.checkBlock(int(block))
		}
	}
}

func (d *checkedData) checkBlock(block int) {
	content := d.data[block*blockSize : min((block+1)*blockSize, len(d.data))]
	if crc32.Checksum(content, castagnoli) != binary.NativeEndian.Uint32(d.sums[4*block:]) {
		d.damaged.Store(true)
		mapped.Fail(ErrDamagedIndex)
	}
	d.checked[block/64].Or(1 << (block % 64))
}

// section is an array within checkedData. T has no pointers and no padding.
type section[T any] struct {
	in     *checkedData
	offset int
	items  []T
}

func (s *section[T]) at(i int) T {
	item := s.slice(i, i+1)[0]
	runtime.KeepAlive(s.in)
	return item
}

// slice borrows mapped memory, so the caller must keep the index alive.
func (s *section[T]) slice(from, to int) []T {
	if from == to {
		return nil
	}
	size := sizeOf[T]()
	s.in.check(s.offset+from*size, s.offset+to*size)
	return s.items[from:to]
}

func (s *section[T]) all() []T { return s.slice(0, len(s.items)) }

func sizeOf[T any]() int {
	var item T
	return int(unsafe.Sizeof(item))
}

func bytesOf[T any](items []T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(items))), len(items)*sizeOf[T]())
}

// sectionAlignment suits every type of item.
const sectionAlignment = 8

// sectionCursor lays sections out one after another. Without data it only adds up their sizes.
type sectionCursor struct {
	in  *checkedData
	end int
}

func nextSection[T any](c *sectionCursor, count int) section[T] {
	s := section[T]{in: c.in, offset: c.end}
	if c.in != nil && count > 0 {
		s.items = unsafe.Slice((*T)(unsafe.Pointer(&c.in.data[c.end])), count)
	}
	c.end += count * sizeOf[T]()
	c.end += -c.end & (sectionAlignment - 1)
	return s
}

// checkedWriter writes what checkedData reads. Its first error is kept for close.
type checkedWriter struct {
	out  *bufio.Writer
	size int
	sum  uint32
	sums []uint32
}

func newCheckedWriter(dest io.Writer) *checkedWriter {
	return &checkedWriter{out: bufio.NewWriterSize(dest, 64<<10)}
}

func (w *checkedWriter) write(data []byte) {
	_, _ = w.out.Write(data)
	for len(data) > 0 {
		part := data[:min(len(data), blockSize-w.size%blockSize)]
		data = data[len(part):]
		w.sum = crc32.Update(w.sum, castagnoli, part)
		w.size += len(part)
		if w.size%blockSize == 0 {
			w.endBlock()
		}
	}
}

func (w *checkedWriter) endBlock() {
	w.sums = append(w.sums, w.sum)
	w.sum = 0
}

func writeSection[T any](w *checkedWriter, parts ...[]T) {
	for _, part := range parts {
		w.write(bytesOf(part))
	}
	w.write(make([]byte, -w.size&(sectionAlignment-1)))
}

func (w *checkedWriter) close() error {
	if w.size%blockSize != 0 {
		w.endBlock()
	}
	_, _ = w.out.Write(bytesOf(w.sums))
	return w.out.Flush()
}
