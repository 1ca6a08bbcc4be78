package odb

import (
	"os"
	"path/filepath"
	"sync"

	"packd/internal/base/filestamp"
	"packd/internal/base/limits"
)

// DiskUsage is the size of the store's own packs, their indexes and its loose objects, as they are now.
func (s *Store) DiskUsage() (limits.Bytes, error) {
	// Loose objects come first, since a repack writes their pack before it removes them.
	size, err := s.loose.measure(s.dir)
	if err != nil {
		return 0, err
	}
	set, err := s.acquire(true)
	if err != nil {
		return 0, err
	}
	defer set.release()
	own := filepath.Join(s.dir, "pack")
	for _, p := range set.packs {
		if filepath.Dir(p.Stem()) == own {
			size += p.DiskUsage()
		}
	}
	return size, nil
}

// looseSizes caches the size of each directory of loose objects. Their files never change.
type looseSizes struct {
	mu   sync.Mutex
	dirs map[string]looseDir
}

type looseDir struct {
	stamp filestamp.Stamp
	size  limits.Bytes
}

func (l *looseSizes) measure(objects string) (total limits.Bytes, err error) {
	names, err := listNames(objects)
	if err != nil {
		return 0, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.dirs == nil {
		l.dirs = map[string]looseDir{}
	}
	for _, name := range names {
		if !isLooseDir(name) {
			continue
		}
		path := filepath.Join(objects, name)
		dir, known := l.dirs[name]
		if !known || !dir.stamp.Unchanged(path) {
			if dir, err = measureLooseDir(path); err != nil {
				return 0, err
			}
			l.dirs[name] = dir
		}
		total += dir.size
	}
	return total, nil
}

func measureLooseDir(path string) (dir looseDir, err error) {
	if dir.stamp, err = filestamp.Take(path); err != nil {
		return dir, err
	}
	names, err := listNames(path)
	for _, name := range names {
		if info, err := os.Lstat(filepath.Join(path, name)); err == nil { // or else it was just packed
			dir.size += limits.Bytes(info.Size())
		}
	}
	return dir, err
}
