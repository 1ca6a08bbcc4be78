package filestamp

import (
	"errors"
	"io/fs"
	"sync"

	"golang.org/x/sys/unix"
)

// Listing is a directory's entries as the kernel gave them. Equal listings have the same names for the
// same inodes, which tells without the help of file times that no file has come or gone.
type Listing string

var listBuffers = sync.Pool{New: func() any { return new([16 << 10]byte) }}

// List reads a directory. A missing one is empty. It returns old, and allocates nothing, if that is still true.
func List(dir string, old Listing) (Listing, error) {
	fd, err := retry(func() (int, error) { return unix.Open(dir, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_CLOEXEC, 0) })
	if IsAbsent(err) {
		return "", nil
	} else if err != nil {
		return "", &fs.PathError{Op: "open", Path: dir, Err: err}
	}
	defer unix.Close(fd) //nolint:errcheck // nothing was written
	buffer := listBuffers.Get().(*[16 << 10]byte)
	defer listBuffers.Put(buffer)
	var changed []byte // all that was read, from the first difference on
	for read := 0; ; {
		n, err := retry(func() (int, error) { return unix.ReadDirent(fd, buffer[:]) })
		switch {
		case IsAbsent(err): // it was removed meanwhile
			return "", nil
		case err != nil:
			return "", &fs.PathError{Op: "list", Path: dir, Err: err}
		case n == 0 && changed == nil:
			return old[:read], nil
		case n == 0:
			return Listing(changed), nil
		case changed != nil:
			changed = append(changed, buffer[:n]...)
		case read+n > len(old) || string(old[read:read+n]) != string(buffer[:n]):
			changed = append([]byte(old[:read]), buffer[:n]...)
		}
		read += n
		clear(buffer[:n]) // the kernel does not write the padding between entries
	}
}

func retry(call func() (int, error)) (int, error) {
	for {
		if n, err := call(); !errors.Is(err, unix.EINTR) {
			return n, err
		}
	}
}

// Names returns the entries' names, unsorted, without "." and "..".
func (l Listing) Names() []string {
	_, _, names := unix.ParseDirent([]byte(l), -1, nil)
	return names
}
