package refs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"packd/internal/base/filestamp"
)

// filesSession is one transaction on loose and packed refs.
type filesSession struct {
	*files
	slot    *lockSlot
	locked  []Name
	isLoose map[Name]bool
	// checkedParents are directories known not to be refs. Our locks inside them keep it so.
	checkedParents map[Name]bool
	held           []func() // see holdReplaced
	unfinished     bool     // an intent record is left, so the locks must stay too
}

func (f *files) begin() (session, error) {
	numbers, err := f.slotsWithIntent() // a power cut may have kept a record and lost its locks
	for _, number := range numbers {
		err = errors.Join(err, f.slots.recoverIfDead(number))
	}
	if err != nil {
		return nil, err
	}
	slot, err := f.slots.acquire()
	if err != nil {
		return nil, err
	}
	return f.newSession(slot), nil
}

func (f *files) newSession(slot *lockSlot) *filesSession {
	return &filesSession{files: f, slot: slot, isLoose: map[Name]bool{}, checkedParents: map[Name]bool{}}
}

func (s *filesSession) lock(name Name) (entry, error) {
	s.locked = append(s.locked, name)
	err := s.slot.lock(s.path(name), s.refTimeout)
	if errors.Is(err, syscall.ENAMETOOLONG) {
		return entry{}, fmt.Errorf("%w: it is too long for the server's file system", ErrBadName)
	}
	if errors.Is(err, syscall.ENOTDIR) {
		if conflict := s.checkParents(name); conflict != nil {
			return entry{}, conflict
		}
	}
	if err != nil {
		return entry{}, err
	}
	return s.read(name)
}

// read returns what name holds on disk right now.
func (s *filesSession) read(name Name) (entry, error) {
	e, err := readLoose(s.format, s.path(name), name)
	s.isLoose[name] = e.kind != absent
	if err != nil || e.kind != absent {
		return e, err
	}
	packed, _, err := s.packed.load()
	if err != nil {
		return e, err
	}
	return layers{packed}.lookup(name), nil
}

// checkAvailable also fails if a ref above or below name is only being created. Each writer
// checks after taking its own lock, so at least one of the two sees the other.
func (s *filesSession) checkAvailable(name Name) error {
	// packed-refs is read again at the end, since a loose ref may move there while we look.
	for _, check := range []func(Name) error{s.checkParents, s.checkPackedBelow, s.clearDirectory, s.checkPackedBelow} {
		if err := check(name); err != nil {
			s.slot.unlock(s.path(name)) // our lock may be blocking the other writer
			return err
		}
	}
	return nil
}

func (s *filesSession) checkPackedBelow(name Name) error {
	packed, _, err := s.packed.load()
	if err != nil {
		return err
	}
	if other := (layers{packed}).firstBelow(name); other != "" {
		return &ConflictError{name, other}
	}
	return nil
}

func (s *filesSession) checkParents(name Name) error {
	for parent := range name.Parents() {
		if s.checkedParents[parent] {
			continue
		}
		lock := s.path(parent) + lockSuffix
		busy := !s.slot.locks[lock] && exists(lock) && !s.slot.removeIfDead(lock)
		e, err := s.read(parent)
		switch {
		case err != nil:
			return err
		case e.kind != absent:
			return &ConflictError{name, parent}
		case busy:
			return fmt.Errorf("%w: %s%s exists", ErrLocked, parent, lockSuffix)
		}
		s.checkedParents[parent] = true
	}
	return nil
}

// clearDirectory removes a directory that is where the ref's file must go, if it holds no ref.
func (s *filesSession) clearDirectory(name Name) error {
	root := s.path(name)
	if stamp, err := filestamp.TakeLink(root); err != nil || !stamp.IsDir() {
		return err
	}
	return s.removeEmptyTree(root, func(path string) error {
		ref, isLock := strings.CutSuffix(path, lockSuffix)
		if isLock && !exists(ref) {
			s.slot.unlock(ref) // if we hold it, it is for an update that was refused
			if s.slot.removeIfDead(path) && !exists(ref) {
				return nil
			}
		}
		return &ConflictError{name, name + Name(ref[len(root):])}
	})
}

// removeEmptyTree removes dir and the directories in it. onFile must remove each file, or fail.
func (d *disk) removeEmptyTree(dir string, onFile func(path string) error) error {
	items, err := os.ReadDir(dir)
	if filestamp.IsAbsent(err) {
		return nil
	}
	for _, item := range items {
		path := dir + "/" + item.Name()
		if item.IsDir() {
			err = d.removeEmptyTree(path, onFile)
		} else {
			err = onFile(path)
		}
		if err != nil {
			return err
		}
	}
	if err != nil {
		return err
	}
	if err = d.removeDir(dir); errors.Is(err, fs.ErrExist) { // not empty
		return fmt.Errorf("%w: a ref is being created below %s", ErrLocked, filepath.Base(dir))
	}
	return err
}

// removeDir removes an empty directory. With the slash, it cannot remove a file that has just taken its name.
func (d *disk) removeDir(dir string) error { return d.remove(dir + "/") }

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func (s *filesSession) close() {
	defer s.releaseHeld()
	if s.unfinished {
		s.slot.abandon()
		return
	}
	s.slot.release()
	for _, name := range s.locked {
		if !s.isLoose[name] {
			s.pruneParents(s.baseDir(name), name)
		}
	}
}

func (s *filesSession) releaseHeld() {
	for _, release := range s.held {
		release()
	}
	s.held = nil
}

// pruneParents removes the empty directories above a ref, but not top ones such as refs/heads.
func (f *files) pruneParents(baseDir string, name Name) {
	for parent := range name.Parents() {
		if strings.Count(string(parent), "/") < 2 || f.removeDir(baseDir+"/"+string(parent)) != nil {
			return
		}
	}
}
