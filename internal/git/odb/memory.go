package odb

import "packd/internal/base/limits"

// LayoutMemory is what the layouts of the open packs take. It does not wait for a scan, and is then zero.
func (s *Store) LayoutMemory() (size limits.Bytes) {
	if !s.mu.TryLock() {
		return 0
	}
	defer s.mu.Unlock()
	if s.current == nil {
		return 0
	}
	for _, p := range s.current.packs {
		size += p.LayoutMemory()
	}
	return size
}
