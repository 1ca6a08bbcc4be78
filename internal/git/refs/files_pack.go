package refs

import "packd/internal/base/durable"

func (f *files) pack(peel PeelFunc) error {
	o, err := f.owners.acquire()
	if err != nil {
		return err
	}
	defer o.release()
	s := f.newSession(o)
	moved, err := s.packLoose(peel)
	if err != nil {
		return err
	}
	o.unlockAll() // writers lock a ref before packed-refs, so we must not wait the other way round
	for _, e := range moved {
		if err := s.dropLoose(e); err != nil {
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
	w := &staged{packed: s.owner.tempPath()}
	if err := s.write(w.packed, encodePacked(layers{newTable(s.format, moved), state.layers[2]}, peel)); err != nil {
		return nil, err
	}
	return moved, s.publish(w)
}

// dropLoose removes a loose file that says no more than packed-refs. It passes over a busy ref.
func (s *filesSession) dropLoose(e entry) error {
	path := s.path(e.name)
	if !s.owner.tryLock(path) {
		return nil
	}
	defer s.owner.unlock(path)
	current, err := readLoose(s.format, path, e.name)
	if err != nil {
		return err
	}
	packed, _, err := s.packed.load()
	if err != nil || !current.hasID() || !current.sameValue(layers{packed}.lookup(e.name)) {
		return err
	}
	return s.view(durable.Exclusive, func() error { return s.remove(path) })
}

// pruneEmptyDirs spares every later snapshot a stat for each.
func (f *files) pruneEmptyDirs() {
	state, err := f.rescan()
	if err != nil {
		return
	}
	for _, node := range state.watched {
		if name := node.entry.name + "/"; node.stamp.IsDir() && len(node.children) == 0 {
			f.pruneParents(f.home(name), name)
		}
	}
}
