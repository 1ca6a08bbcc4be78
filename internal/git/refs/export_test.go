package refs

// Queued is the number of transactions waiting to be written as a group.
func (s *Store) Queued() int {
	g := &s.backend.(*files).group
	g.mu.Lock()
	defer g.mu.Unlock()
	return len(g.waiting)
}
