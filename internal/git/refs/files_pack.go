package refs

import "packd/internal/base/durable"

func (f *files) pack(peel PeelFunc) error {
	slot, err := f.slots.acquire()
	if err != nil {
		return err
	}
	defer slot.release()
	s := f.newSession(slot)
	defer s.releaseHeld()
	moved, err := s.packLoose(peel)
	if err != nil {
		return err
	}
	slot.unlockAll() // writers lock a ref before packed-refs, and the opposite order could deadlock
	for _, e := range moved {
		if err := s.pruneLoose(e); err != nil {
			return err
		}
	}
	f.pruneEmptyDirs()
	return nil
}

// packLoose copies the loose refs into packed-refs, durably, and returns them.
func (s *filesSession) packLoose(peel PeelFunc) ([]entry, error) {
	if _, err := s.lockPacked(); err != nil {
		return nil, err
	}
	state, err := s.rescan()
	if err != nil {
		return nil, err
	}
	var moved []entry
	for e := range state.layers[1:2].scan("refs/") {
		// A ref whose object cannot be read stays loose, where it does not overwrite a good packed value.
		if e = withPeel(e, peel); packable(e) && (peel == nil || e.kind != direct) {
			moved = append(moved, e)
		}
	}
	if len(moved) == 0 {
		return nil, nil
	}
	next := &nextPacked{temp: s.slot.tempPath(), table: mergePacked(layers{newTable(s.format, moved), state.layers[2]}, peel)}
	if err := s.writePacked(next); err != nil {
		return nil, err
	}
	return moved, s.publish(&staged{packed: next})
}

// pruneLoose removes a loose ref that has the same value in packed-refs. It skips a locked ref.
func (s *filesSession) pruneLoose(e entry) error {
	path := s.path(e.name)
	if !s.slot.tryLock(path) {
		return nil
	}
	defer s.slot.unlock(path)
	current, err := readLoose(s.format, path, e.name)
	if err != nil {
		return err
	}
	packed, _, err := s.packed.load()
	if err != nil || !current.hasID() || !current.sameValue(layers{packed}.lookup(e.name)) {
		return err
	}
	return s.withFlock(durable.Exclusive, func() error { return s.remove(path) })
}

// pruneEmptyDirs removes empty directories, each of which costs every snapshot a stat.
func (f *files) pruneEmptyDirs() {
	state, err := f.rescan()
	if err != nil {
		return
	}
	for _, node := range state.watched {
		if node.stamp.IsDir() && len(node.children) == 0 {
			name := node.entry.name + "/"
			f.pruneParents(f.baseDir(name), name)
		}
	}
}
