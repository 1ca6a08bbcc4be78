package refs

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"syscall"
	"time"

	"packd/internal/base/durable"
)

// rowsPerFile is about how many refs of packed-refs can be rewritten for the cost of one synced file.
const rowsPerFile = 1000

// staged is a transaction whose files are written and synced, so that only renames and removals are left.
type staged struct {
	packed  *nextPacked // nil unless packed-refs changes
	renames []rename    // new loose files
	removes []Name      // loose files that are deleted, or that hide a new packed value
	begun   bool        // some ref may have moved
}

type rename struct {
	from string
	to   Name
}

// applyAlone waits for the disk twice: for the new files, and for the directories after the renames.
// An atomic change of several refs waits once more, to remove its intent record.
func (s *filesSession) applyAlone(changes []change, tx *Transaction) error {
	moving := slices.DeleteFunc(slices.Clone(changes), func(c change) bool { return !c.moves() })
	recorded := tx.Atomic && len(moving) > 1
	var first parallelJobs
	first.add(tx.Sync)
	if recorded {
		first.add(func() error { return s.writeAndSyncDir(s.slot.intentPath(), encodeIntent(moving)) })
	}
	if slices.ContainsFunc(changes, func(c change) bool { return !c.moves() || c.new.kind == absent }) {
		// These rely on packed-refs as it is, whose last writer may have failed to sync its name.
		first.add(func() error { return s.syncDir(s.commonDir) })
	}
	packed, _, err := s.packed.load()
	if err != nil {
		return err
	}
	w, err := s.stage(moving, tx.Peel, len(moving) > parallelSyncs+len(packed.rows)/rowsPerFile, first)
	if err == nil {
		err = s.publish(w)
	}
	if err != nil && !w.begun {
		s.unfinished = recorded && s.removeIntent() != nil
		return err
	}
	if err == nil {
		err = s.makeDurable(changes, w, tx, recorded)
	}
	if err != nil {
		s.unfinished = recorded && s.recoverTransaction(s.slot) != nil
		return uncertain(err)
	}
	return nil
}

// makeDurable makes published changes durable.
func (s *filesSession) makeDurable(changes []change, w *staged, tx *Transaction, recorded bool) error {
	s.log(changes, tx)
	if !recorded {
		s.slot.unlockAll() // the same syncs cover the unlocking, and the next writer need not wait for them
	}
	if err := s.syncPublished(changes, w); err != nil || !recorded {
		return err
	}
	return s.removeIntent()
}

func (s *filesSession) syncPublished(changes []change, w *staged) error {
	if w.packed == nil {
		return s.syncParents(namesOf(changes))
	}
	return s.syncParents(w.looseNames()) // packed-refs is durable already
}

// looseNames lists the refs whose own files change.
func (w *staged) looseNames() []Name {
	names := slices.Clone(w.removes)
	for _, r := range w.renames {
		names = append(names, r.to)
	}
	return names
}

func namesOf(changes []change) []Name {
	names := make([]Name, len(changes))
	for i, c := range changes {
		names[i] = c.new.name
	}
	return names
}

// stage writes every new file, in parallel with the caller's own work.
// With bulk, new values go into packed-refs instead of a file each.
func (s *filesSession) stage(changes []change, peel PeelFunc, bulk bool, work parallelJobs) (*staged, error) {
	w := &staged{}
	var packed *table
	var err error
	// A deletion needs the lock even if the ref is not packed: Git may be packing it right now.
	if bulk || slices.ContainsFunc(changes, func(c change) bool { return c.new.kind == absent }) {
		if packed, err = s.lockPacked(); err != nil {
			return w, err
		}
	}
	edits := tableBuilder{format: s.format}
	for _, c := range changes {
		name := c.new.name
		if c.new.kind != absent && (!bulk || !packable(c.new)) {
			if err := s.clearDirectory(name); err != nil {
				return w, err
			}
			temp, content := s.slot.tempPath(), encodeLoose(c.new)
			work.add(func() error { return s.write(temp, content) })
			w.renames = append(w.renames, rename{temp, name})
			continue
		}
		if c.new.kind != absent || (layers{packed}).lookup(name).kind != absent {
			edits.add(c.new)
		}
		if s.isLoose[name] {
			w.removes = append(w.removes, name)
		}
	}
	if len(edits.rows) > 0 {
		w.packed = &nextPacked{temp: s.slot.tempPath(), table: mergePacked(layers{edits.table(), packed}, peel)}
		work.add(func() error { return s.writePacked(w.packed) })
	}
	return w, work.run()
}

func (s *filesSession) lockPacked() (*table, error) {
	s.awaitingPacked.Add(1)
	defer s.awaitingPacked.Add(-1)
	if err := s.slot.lock(s.packed.path, s.packedTimeout); err != nil {
		return nil, err
	}
	packed, _, err := s.packed.load()
	return packed, err
}

// publish moves the refs. packed-refs goes first, and durably, or a power cut could
// keep the removal of a loose file and bring back the older value that it hid.
func (s *filesSession) publish(w *staged) error {
	s.holdReplaced(w)
	onlyPacked := w.packed != nil && len(w.renames)+len(w.removes) == 0
	err := s.withFlock(durable.Exclusive, func() error {
		s.scansBeforeWrite.Store(s.scans.Load())
		if w.packed != nil {
			if err := s.packed.replace(s.fs, w.packed); err != nil {
				return err
			}
			w.begun = true
		}
		if w.packed != nil && !onlyPacked {
			if err := s.syncDir(s.commonDir); err != nil {
				return err
			}
		}
		return s.publishLoose(w)
	})
	if err == nil && onlyPacked { // readers need not wait for this
		err = s.syncDir(s.commonDir)
	}
	return err
}

// holdReplaced puts off freeing the files of a small change until the session ends, since that may wait for the disk.
func (s *filesSession) holdReplaced(w *staged) {
	if len(w.renames)+len(w.removes) > parallelSyncs {
		return
	}
	if w.packed != nil {
		s.held = append(s.held, durable.Hold(s.packed.path))
	}
	for _, name := range w.looseNames() {
		if s.isLoose[name] {
			s.held = append(s.held, durable.Hold(s.path(name)))
		}
	}
}

func (s *filesSession) publishLoose(w *staged) error {
	for _, r := range w.renames {
		if err := s.install(r); err != nil {
			return err
		}
		w.begun = true
		s.isLoose[r.to] = true
	}
	for _, name := range w.removes {
		if err := s.remove(s.path(name)); err != nil {
			return err
		}
		w.begun = true
		s.isLoose[name] = false
	}
	return nil
}

// install renames a file into place. A writer of a ref below that name may have made a
// directory there. It will see our lock and remove the directory, so we retry.
func (s *filesSession) install(r rename) error {
	path := s.path(r.to)
	err := s.fs.Rename(r.from, path)
	for pause := time.Millisecond; isDirectoryInTheWay(err) && pause < time.Second; pause *= 2 {
		if s.removeEmptyTree(path, func(string) error { return fs.ErrExist }) != nil {
			time.Sleep(pause)
		}
		err = s.fs.Rename(r.from, path)
	}
	if isDirectoryInTheWay(err) {
		return fmt.Errorf("%w: a ref is being created below %s", ErrLocked, r.to)
	}
	return err
}

func isDirectoryInTheWay(err error) bool {
	return errors.Is(err, fs.ErrExist) || errors.Is(err, syscall.EISDIR)
}

// syncParents syncs every directory above the changed refs, since any of them may be new.
func (s *filesSession) syncParents(names []Name, more ...string) error {
	dirs := map[string]bool{}
	for _, dir := range more {
		dirs[dir] = true
	}
	for _, name := range names {
		baseDir := s.baseDir(name)
		for parent := range name.Parents() {
			dirs[baseDir+"/"+string(parent)] = true
		}
		if name.perWorktree() {
			dirs[baseDir] = true
		}
		if name != Head && (s.slot.madeDirs || !name.IsBranch() && !name.Under("refs/tags/")) {
			dirs[baseDir+"/refs"] = true
		}
	}
	var work parallelJobs
	for dir := range dirs {
		work.add(func() error { return s.syncDir(dir) })
	}
	return work.run()
}
