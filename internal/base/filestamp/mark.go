package filestamp

import (
	"os"
	"time"
)

// Mark is a modification time, to the nanosecond, that a writer gave its file. Any later write, and any
// other file at the path, has a time of its own. So the writer can trust a stamp without waiting for a tick to end.
type Mark struct{ modified int64 }

// SetMark marks a file that has its final content. If that fails, the mark has no effect.
func SetMark(path string) Mark {
	now := time.Now()
	if os.Chtimes(path, time.Time{}, now) != nil {
		return Mark{}
	}
	return Mark{now.UnixNano()}
}

// Take stamps path, and reports whether the marked file is there. It is not, as far as can be told, on a
// file system that rounds times.
func (m Mark) Take(path string) (Stamp, bool) {
	stamp, err := Take(path)
	if err != nil || m.modified == 0 || stamp.modified != m.modified {
		return Stamp{}, false
	}
	stamp.settled = true
	return stamp, true
}
