package refs

import "time"

// Queued is the number of transactions waiting to be written as a group.
func (s *Store) Queued() int {
	g := &s.backend.(*files).group
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.waiting)
}

// ForgetGroups lets the next transaction be written by itself, however lately others had to wait.
func (s *Store) ForgetGroups() { s.backend.(*files).group.shared = time.Time{} }
