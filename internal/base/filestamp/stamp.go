// Package filestamp tells from one stat whether a file or directory may have changed.
package filestamp

import (
	"errors"
	"io/fs"
	"time"

	"golang.org/x/sys/unix"
)

// File times advance in ticks, so a second change within the tick of the first leaves no trace.
const (
	kernelTick = 20 * time.Millisecond
	coarseTick = 2 * time.Second // file systems that keep no fractions of a second
)

// Stamp is the state of a path at one moment. Take it before reading the path.
// The zero Stamp matches nothing.
type Stamp struct {
	identity
	settled bool
}

type identity struct {
	inode             uint64
	size              int64
	modified, changed int64
	kind              uint32
}

// Take stamps path, following symbolic links. A missing path has a stamp too.
func Take(path string) (Stamp, error) { return take(path, unix.Stat) }

// TakeLink stamps path itself, even if it is a symbolic link.
func TakeLink(path string) (Stamp, error) { return take(path, unix.Lstat) }

func take(path string, stat func(string, *unix.Stat_t) error) (Stamp, error) {
	now := time.Now()
	var info unix.Stat_t
	err := stat(path, &info)
	for errors.Is(err, unix.EINTR) {
		err = stat(path, &info)
	}
	if IsAbsent(err) {
		return Stamp{settled: true}, nil
	}
	if err != nil {
		return Stamp{}, &fs.PathError{Op: "stat", Path: path, Err: err}
	}
	tick := kernelTick
	if info.Ctim.Nsec == 0 {
		tick = coarseTick
	}
	return Stamp{
		identity: identity{info.Ino, info.Size, info.Mtim.Nano(), info.Ctim.Nano(), uint32(info.Mode) & unix.S_IFMT}, //nolint:unconvert // 16 bits on macOS
		settled:  now.UnixNano()-info.Ctim.Nano() > int64(tick),
	}, nil
}

// IsAbsent reports whether err says that there is nothing at a path.
func IsAbsent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR)
}

// Matches reports that the path has certainly not changed between s and later.
// It is false for a stamp taken just after a change, since a second change in the same tick would not show.
func (s Stamp) Matches(later Stamp) bool { return s.settled && s.identity == later.identity }

// Settled reports that any later change will show. Only such a stamp can match another.
func (s Stamp) Settled() bool { return s.settled }

// SameTimes reports that no change shows between two stamps, though there may have been one.
func (s Stamp) SameTimes(later Stamp) bool { return s.identity == later.identity }

// Unchanged reports that path, stamped by Take, has certainly not changed since.
func (s Stamp) Unchanged(path string) bool {
	later, err := Take(path)
	return err == nil && s.Matches(later)
}

// Exists reports whether there was anything at the path.
func (s Stamp) Exists() bool { return s.kind != 0 }

// IsDir reports whether the path was a directory.
func (s Stamp) IsDir() bool { return s.kind == unix.S_IFDIR }

// IsLink reports whether the path was a symbolic link.
func (s Stamp) IsLink() bool { return s.kind == unix.S_IFLNK }

// IsRegular reports whether the path was a plain file.
func (s Stamp) IsRegular() bool { return s.kind == unix.S_IFREG }
