// Package mapped gives files and scratch space as byte slices outside the Go heap.
package mapped

import (
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"syscall"
)

// Below this size, copying a file is cheaper than mapping it.
const smallFile = 32 << 10

// Region is a run of bytes that may be mapped. Touch Data only under Guard, and never after Release.
type Region struct {
	Data   []byte
	mapped bool
}

// Open gives a file's content, read-only. It keeps no descriptor.
func Open(path string) (Region, os.FileInfo, error) {
	file, err := os.Open(path)
	if err != nil {
		return Region{}, nil, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return Region{}, nil, err
	}
	if info.Size() <= smallFile {
		data := make([]byte, info.Size())
		_, err := io.ReadFull(file, data)
		return Region{Data: data}, info, err
	}
	region, err := mapFile(file, info.Size(), syscall.PROT_READ)
	return region, info, err
}

// Scratch gives writable space backed by a nameless file in dir, or in the system's temporary
// directory if dir is empty. Only the pages that are written cost anything.
func Scratch(dir string, size int64) (Region, error) {
	if size == 0 {
		return Region{Data: []byte{}}, nil
	}
	file, err := os.CreateTemp(dir, "tmp_scratch_")
	if err != nil {
		return Region{}, err
	}
	defer file.Close()
	if err := errors.Join(os.Remove(file.Name()), file.Truncate(size)); err != nil {
		return Region{}, err
	}
	return mapFile(file, size, syscall.PROT_READ|syscall.PROT_WRITE)
}

func mapFile(file *os.File, size int64, protection int) (Region, error) {
	data, err := syscall.Mmap(int(file.Fd()), 0, int(size), protection, syscall.MAP_SHARED)
	if err != nil {
		return Region{}, &os.PathError{Op: "mmap", Path: file.Name(), Err: err}
	}
	return Region{Data: data, mapped: true}, nil
}

// OnHeap reports whether Data is ordinary memory, which outlives Release.
func (r Region) OnHeap() bool { return !r.mapped }

// Release unmaps the region.
func (r *Region) Release() {
	if r.mapped {
		_ = syscall.Munmap(r.Data) // fails only for an address that Mmap did not return
	}
	*r = Region{}
}

// ErrFault reports a mapped file that was truncated, or whose disk failed or is full.
var ErrFault = errors.New("a file could not be read or written: it was truncated, or the disk is failing or full")

// Guard turns a fault on mapped memory into an error instead of a crash. Use it in every
// goroutine that touches a Region:
//
//	defer mapped.Guard(mapped.Arm(), &err)
func Guard(wasArmed bool, err *error) {
	debug.SetPanicOnFault(wasArmed)
	switch cause := recover().(type) {
	case nil:
	case failure:
		*err = cause.error
	case interface{ Addr() uintptr }:
		*err = fmt.Errorf("%w (at %#x)", ErrFault, cause.Addr())
	default:
		panic(cause)
	}
}

type failure struct{ error }

// Fail makes the nearest Guard return err. It is for mapped content that proves unusable as it is read.
func Fail(err error) { panic(failure{err}) }

// Arm is the first argument of Guard.
func Arm() bool { return debug.SetPanicOnFault(true) }
