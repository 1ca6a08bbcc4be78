package mapped

import (
	"runtime"
	"syscall"
	"unsafe"
)

// Table is a zeroed array whose items have no pointers. A large one is outside the heap, where only the
// pages that are written cost anything. Its Items are valid while the Table is reachable.
type Table[T any] struct{ Items []T }

// NewTable returns a table of count items.
func NewTable[T any](count int) *Table[T] {
	var item T
	if size := count * int(unsafe.Sizeof(item)); size > smallFile {
		data, err := syscall.Mmap(-1, 0, size, syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_PRIVATE|syscall.MAP_ANON)
		if err == nil {
			t := &Table[T]{Items: unsafe.Slice((*T)(unsafe.Pointer(&data[0])), count)}
			runtime.AddCleanup(t, (*Region).Release, &Region{Data: data, mapped: true})
			return t
		}
	}
	return &Table[T]{Items: make([]T, count)}
}
