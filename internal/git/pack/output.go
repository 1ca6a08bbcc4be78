package pack

import (
	"bufio"
	"cmp"
	"context"
	"io"
	"slices"
	"time"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/base/throttle"
)

// Bounds on a pack that stays in memory.
const (
	maxSmallSize = limits.MiB // with its thin bases
	// Join may lengthen each entry by a few bytes. For so many, that is less than the index that it saves.
	maxSmallCount = 256
	// A client that takes longer holds no memory for what it has sent.
	maxSmallTime = 200 * time.Millisecond
)

// output holds a pack as it is received: in memory while it is small, if the Ingester allows that, and
// otherwise in a file.
type output struct {
	ingester *Ingester
	result   *Ingested
	memory   *throttle.Reservation
	deadline time.Time
	data     []byte
	file     durable.File  // nil while the pack is in memory
	buffer   *bufio.Writer // on file
}

func (g *Ingester) newOutput(ctx context.Context, result *Ingested) (*output, error) {
	o := &output{ingester: g, result: result, memory: throttle.NewReservation(ctx), deadline: time.Now().Add(maxSmallTime)}
	if g.MakeDir != nil {
		return o, nil
	}
	return o, o.moveToFile()
}

// moveToFile does nothing if the pack is in a file already.
func (o *output) moveToFile() (err error) {
	if o.file != nil {
		return nil
	}
	g := o.ingester
	if g.MakeDir != nil {
		if g.Dir, err = g.MakeDir(); err != nil {
			return err
		}
	}
	file, err := g.FS.Create(durable.TempName(g.Dir, "tmp_pack_"), 0o444)
	if err != nil {
		return err
	}
	o.result.files = append(o.result.files, file)
	o.file = file
	o.buffer = bufio.NewWriterSize(file, 32<<10)
	_, err = o.buffer.Write(o.data)
	o.data = nil
	o.memory.Release()
	return err
}

// await reads from source, and meanwhile moves the pack to a file if its time in memory runs out.
func (o *output) await(source io.Reader, buf []byte) (n int, err error) {
	if o.file != nil {
		return source.Read(buf)
	}
	moved := make(chan error, 1)
	timer := time.AfterFunc(time.Until(o.deadline), func() { moved <- o.moveToFile() })
	defer func() {
		if !timer.Stop() {
			err = cmp.Or(<-moved, err)
		}
	}()
	return source.Read(buf)
}

// watchInflating adds to an Ingester's Inflating. A pack that inflates to much moves to a file before
// other goroutines work on it, and their scratch files are then in its directory.
func (o *output) watchInflating(inflating func(limits.Bytes) error) func(limits.Bytes) error {
	return func(size limits.Bytes) error {
		if inflating != nil {
			if err := inflating(size); err != nil {
				return err
			}
		}
		if size < earlyAfter {
			return nil
		}
		return o.moveToFile()
	}
}

// grow makes room for so many more bytes, in memory or by moving to a file.
func (o *output) grow(more int64) error {
	if o.file != nil {
		return nil
	}
	// The buffer has slack, and Join makes a copy.
	const memoryPerByte = 3
	size := limits.Bytes(len(o.data)) + limits.Bytes(more)
	if size > maxSmallSize || !o.memory.TryGrow(memoryPerByte*size) {
		return o.moveToFile()
	}
	o.data = slices.Grow(o.data, int(more))
	return nil
}

func (o *output) Write(data []byte) (int, error) {
	if err := o.grow(int64(len(data))); err != nil {
		return 0, err
	}
	if o.file != nil {
		return o.buffer.Write(data)
	}
	o.data = append(o.data, data...)
	return len(data), nil
}

func (o *output) flush() error {
	if o.file == nil {
		return nil
	}
	return o.buffer.Flush()
}

// truncate drops what follows size.
func (o *output) truncate(size int64) error {
	if o.file == nil {
		o.data = o.data[:size]
		return nil
	}
	if err := o.flush(); err != nil {
		return err
	}
	return o.file.Truncate(size)
}

// seek makes the next write go to offset. The writes that follow must reach beyond the present end.
func (o *output) seek(offset int64) {
	if o.file == nil {
		o.data = o.data[:offset]
	} else {
		o.buffer.Reset(io.NewOffsetWriter(o.file, offset))
	}
}

// replaceHeader also flushes.
func (o *output) replaceHeader(header []byte) error {
	if o.file == nil {
		copy(o.data, header)
		return nil
	}
	if err := o.flush(); err != nil {
		return err
	}
	_, err := o.file.WriteAt(header, 0)
	return err
}

// content gives what has been written. Release it.
func (o *output) content() (mapped.Region, error) {
	if o.file == nil {
		return mapped.Region{Data: o.data}, nil
	}
	if err := o.flush(); err != nil {
		return mapped.Region{}, err
	}
	region, _, err := mapped.Open(o.file.Name())
	return region, err
}

func (o *output) remove() error {
	if o.file == nil {
		return nil
	}
	return o.ingester.FS.Remove(o.file.Name())
}
