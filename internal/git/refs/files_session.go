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
	owner   *owner
	locked  []Name
	isLoose map[Name]bool
	// goodParents are directories known to be no refs, and which our locks keep from becoming one.
	goodParents map[Name]bool
	unfinished  bool // an intent record stands, so the locks must too
}

func (f *files) begin() (session, error) {
	numbers, err := f.recorders() // a power cut may have kept a record and lost its locks
	for _, number := range numbers {
		err = errors.Join(err, f.owners.bury(number))
	}
	if err != nil {
		return nil, err
	}
	o, err := f.owners.acquire()
	if err != nil {
		return nil, err
	}
	return f.newSession(o), nil
}

func (f *files) newSession(o *owner) *filesSession {
	return &filesSession{files: f, owner: o, isLoose: map[Name]bool{}, goodParents: map[Name]bool{}}
}

func (s *filesSession) lock(name Name) (entry, error) {
	s.locked = append(s.locked, name)
	err := s.owner.lock(s.path(name), s.refTimeout)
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
	if s.isLoose[name] = e.kind != absent; err != nil || e.kind != absent {
		return e, err
	}
	packed, _, err := s.packed.load()
	if err != nil {
		return e, err
	}
	return layers{packed}.lookup(name), nil
}

// vacant also gives way to refs that are only being created, above or below name. Each side
// looks after it has placed its own lock, so at least one of two rivals sees the other.
func (s *filesSession) vacant(name Name) error {
	// packed-refs is read again at the end, since a loose ref may move there while we look.
	for _, check := range []func(Name) error{s.checkParents, s.checkPackedBelow, s.clearDirectory, s.checkPackedBelow} {
		if err := check(name); err != nil {
			s.owner.unlock(s.path(name)) // it may be in the rival's way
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
		if s.goodParents[parent] {
			continue
		}
		lock := s.path(parent) + lockSuffix
		busy := !s.owner.locks[lock] && exists(lock) && !s.owner.removeIfDead(lock)
		e, err := s.read(parent)
		switch {
		case err != nil:
			return err
		case e.kind != absent:
			return &ConflictError{name, parent}
		case busy:
			return fmt.Errorf("%w: %s%s exists", ErrLocked, parent, lockSuffix)
		}
		s.goodParents[parent] = true
	}
	return nil
}

// clearDirectory removes a directory that holds no ref from where the file of name belongs.
func (s *filesSession) clearDirectory(name Name) error {
	root := s.path(name)
	if stamp, err := filestamp.TakeLink(root); err != nil || !stamp.IsDir() {
		return err
	}
	return s.removeEmptyTree(root, func(path string) error {
		ref, isLock := strings.CutSuffix(path, lockSuffix)
		if isLock && !exists(ref) {
			s.owner.unlock(ref) // if we hold it, it is for an update that was refused
			if s.owner.removeIfDead(path) && !exists(ref) {
				return nil
			}
		}
		return &ConflictError{name, name + Name(ref[len(root):])}
	})
}

// removeEmptyTree removes dir and the directories in it. It asks about each file it meets.
func (d *disk) removeEmptyTree(dir string, met func(path string) error) error {
	items, err := os.ReadDir(dir)
	if filestamp.IsAbsent(err) {
		return nil
	}
	for _, item := range items {
		if path := dir + "/" + item.Name(); item.IsDir() {
			err = d.removeEmptyTree(path, met)
		} else {
			err = met(path)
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

// removeDir removes an empty directory. The slash spares a file that has just taken its name.
func (d *disk) removeDir(dir string) error { return d.remove(dir + "/") }

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func (s *filesSession) close() {
	if s.unfinished {
		s.owner.abandon()
		return
	}
	s.owner.release()
	for _, name := range s.locked {
		if !s.isLoose[name] {
			s.pruneParents(s.home(name), name)
		}
	}
}

// pruneParents removes the empty directories above a ref, sparing those like refs/heads.
func (f *files) pruneParents(home string, name Name) {
	for parent := range name.Parents() {
		if strings.Count(string(parent), "/") < 2 || f.removeDir(home+"/"+string(parent)) != nil {
			return
		}
	}
}
