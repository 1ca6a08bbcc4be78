package odb

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"

	"github.com/klauspost/compress/zlib"

	"packd/internal/git/object"
	"packd/internal/git/pack"
)

// ErrCorruptLoose matches errors about the bytes of a loose object.
var ErrCorruptLoose = errors.New("corrupt loose object")

// LoosePath is the file that holds a loose object in an object directory.
func LoosePath(dir string, id object.ID) string {
	name := id.String()
	return dir + "/" + name[:2] + "/" + name[2:]
}

// EncodeLoose returns the content of an object's loose file.
func EncodeLoose(kind object.Type, data []byte) []byte {
	return pack.Deflate(append(object.AppendHeader(nil, kind, int64(len(data))), data...), pack.Quick)
}

type looseDecoder struct {
	deflated, inflated *bufio.Reader
	stream             io.ReadCloser
}

var looseDecoders = sync.Pool{New: func() any {
	return &looseDecoder{deflated: bufio.NewReaderSize(nil, 16<<10), inflated: bufio.NewReaderSize(nil, 64)}
}}

func (d *looseDecoder) start(file io.Reader) (err error) {
	d.deflated.Reset(file)
	if resetter, ok := d.stream.(zlib.Resetter); ok {
		err = resetter.Reset(d.deflated, nil)
	} else {
		d.stream, err = zlib.NewReader(d.deflated)
	}
	d.inflated.Reset(d.stream)
	return err
}

// looseObject reads the content of a loose file, and checks it against the size in its header.
type looseObject struct {
	id      object.ID
	kind    object.Type
	size    int64
	done    int64
	content io.Reader
	file    *os.File
	decoder *looseDecoder
}

func openLoose(dir string, id object.ID) (*looseObject, error) {
	file, err := os.Open(LoosePath(dir, id))
	if err != nil {
		return nil, err
	}
	o := &looseObject{id: id, file: file, decoder: looseDecoders.Get().(*looseDecoder)}
	if err := o.readHeader(); err != nil {
		o.Close()
		return nil, o.corrupt(err)
	}
	return o, nil
}

func (o *looseObject) corrupt(cause error) error {
	return fmt.Errorf("%w %s: %s", ErrCorruptLoose, o.id, cause.Error())
}

func (o *looseObject) readHeader() error {
	if err := o.decoder.start(o.file); err != nil {
		return err
	}
	header, err := o.decoder.inflated.ReadSlice(0)
	if err != nil {
		return err
	}
	name, size, _ := strings.Cut(string(header[:len(header)-1]), " ")
	if o.kind, err = object.ParseType(name); err != nil {
		return err
	}
	if o.size, err = strconv.ParseInt(size, 10, 62); err != nil || o.size < 0 {
		return fmt.Errorf("bad size %q", size)
	}
	o.content = o.decoder.inflated
	return nil
}

func (o *looseObject) Read(buf []byte) (int, error) {
	n, err := o.content.Read(buf)
	o.done += int64(n)
	ended := errors.Is(err, io.EOF)
	switch {
	case o.done > o.size || ended && o.done < o.size:
		return 0, o.corrupt(errors.New("its size is not that in its header"))
	case err != nil && !ended:
		return n, o.corrupt(err)
	}
	return n, err
}

func (o *looseObject) readAll() ([]byte, error) {
	var data bytes.Buffer
	data.Grow(int(min(o.size, pack.LargeObject)) + bytes.MinRead)
	_, err := data.ReadFrom(o)
	return data.Bytes(), err
}

func (o *looseObject) Close() error {
	if o.decoder == nil {
		return nil
	}
	looseDecoders.Put(o.decoder)
	o.decoder, o.content = nil, bytes.NewReader(nil)
	return o.file.Close()
}

// ListLoose returns the loose objects of one object directory.
func ListLoose(dir string, format object.Format) ([]object.ID, error) {
	names, err := listNames(dir)
	if err != nil {
		return nil, err
	}
	var ids []object.ID
	for _, name := range names {
		if !isLooseDir(name) {
			continue
		}
		if ids, err = appendLoose(ids, dir, name, format); err != nil {
			return nil, err
		}
	}
	return ids, nil
}

func isLooseDir(name string) bool {
	if len(name) != 2 {
		return false
	}
	_, err := strconv.ParseUint(name, 16, 8)
	return err == nil
}

func appendLoose(ids []object.ID, dir, firstByte string, format object.Format) ([]object.ID, error) {
	names, err := listNames(filepath.Join(dir, firstByte))
	for _, name := range names {
		if id, err := format.Parse(firstByte + name); err == nil {
			ids = append(ids, id)
		}
	}
	return ids, err
}
