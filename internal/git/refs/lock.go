package refs

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"packd/internal/base/durable"
)

const (
	// patienceWithOurs is how long a transaction waits for live ones of packd. They are known
	// to end, so the loser of a race can be told that the ref moved rather than that it was locked.
	patienceWithOurs = 10 * time.Second
	longestPause     = 20 * time.Millisecond
	// dirRetries bounds the race with those who prune empty directories.
	dirRetries = 8
)

// waits is the time a transaction has spent on others' locks. It is counted over all its
// refs, so that a thousand stale locks do not take a thousand time-outs.
type waits struct{ ours, foreign time.Duration }

// lock takes Git's lock on the file at path, waiting up to timeout for another program's.
func (o *owner) lock(path string, timeout time.Duration) error {
	path += lockSuffix
	if o.locks[path] {
		return nil
	}
	for pause := 200 * time.Microsecond; ; pause = min(2*pause, longestPause) {
		err := o.place(path)
		if err == nil {
			o.locks[path] = true
		}
		if !errors.Is(err, fs.ErrExist) {
			return err
		}
		if err := o.await(path, pause, timeout); err != nil {
			return err
		}
	}
}

// await removes the lock at path if its maker is dead, and otherwise pauses, unless time is up.
func (o *owner) await(path string, pause, timeout time.Duration) error {
	waited := &o.waits.foreign
	switch number, ours := lockOwner(path); {
	case ours && number == o.number:
		return o.reclaim(path)
	case ours:
		if dead, err := o.buryHolder(number, path); dead || err != nil {
			return err
		}
		waited, timeout = &o.waits.ours, max(timeout, patienceWithOurs)
	default:
		if _, err := readSmallFile(path); errors.Is(err, fs.ErrNotExist) && *waited <= timeout {
			*waited += time.Microsecond // just released; counted, as a dangling link looks the same
			return nil
		}
	}
	if *waited >= timeout {
		return fmt.Errorf("%w: %s exists", ErrLocked, strings.TrimPrefix(path, o.commonDir+"/"))
	}
	pause = pause/2 + rand.N(pause)
	time.Sleep(pause)
	*waited += pause
	return nil
}

// removeIfDead reports whether a lock that we do not hold is gone, after removing a dead packd's.
func (o *owner) removeIfDead(path string) bool {
	if number, ours := lockOwner(path); ours && number == o.number {
		_ = o.reclaim(path)
	} else if ours {
		_, _ = o.buryHolder(number, path)
	}
	return !exists(path)
}

// reclaim removes a lock that bears our mark but is not among those we took: it was copied
// with the repository, or the file system ignores case and we hold it under another spelling.
func (o *owner) reclaim(path string) error {
	for held := range o.locks {
		if strings.EqualFold(held, path) {
			return fmt.Errorf("%w: this file system cannot tell it from %s", ErrConflict,
				strings.TrimSuffix(strings.TrimPrefix(held, o.commonDir+"/"), lockSuffix))
		}
	}
	return o.remove(path)
}

// buryHolder is bury, without the search for locks if the one at path has just been given up.
func (o *owner) buryHolder(number int, path string) (dead bool, err error) {
	holder, err := o.take(number)
	if errors.Is(err, durable.ErrHeld) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer holder.abandon()
	if now, ours := lockOwner(path); !ours || now != number {
		return true, nil
	}
	if err := holder.clearUp(); err != nil {
		return true, err
	}
	if now, ours := lockOwner(path); ours && now == number { // behind a symbolic link
		return true, o.remove(path)
	}
	return true, nil
}

// place makes one lock file, and the directories above it.
func (o *owner) place(path string) error {
	err := o.link(path)
	for try := 0; errors.Is(err, fs.ErrNotExist) && try < dirRetries; try++ {
		o.madeDirs = true
		if err = o.makeDirs(filepath.Dir(path)); err == nil {
			err = o.link(path)
		}
	}
	return err
}

func (o *owner) link(path string) error {
	err := o.fs.Link(o.anchor, path)
	if errors.Is(err, syscall.EMLINK) {
		o.anchor = o.tempPath()
		if err = o.write(o.anchor, []byte(o.mark())); err == nil {
			err = o.fs.Link(o.anchor, path)
		}
	}
	if errors.Is(err, syscall.EPERM) || errors.Is(err, syscall.EXDEV) || errors.Is(err, errors.ErrUnsupported) {
		return o.write(path, []byte(o.mark())) // no hard links here
	}
	return err
}

func (o *owner) unlock(path string) {
	if path += lockSuffix; o.locks[path] {
		delete(o.locks, path)
		_ = o.remove(path) // it names us, so whoever meets it removes it
	}
}

func (o *owner) unlockAll() {
	for path := range o.locks {
		o.unlock(strings.TrimSuffix(path, lockSuffix))
	}
}

// adopt is lock for recovery: a lock left by this owner file's last user is kept without a gap.
func (o *owner) adopt(path string, timeout time.Duration) error {
	if number, ours := lockOwner(path + lockSuffix); ours && number == o.number {
		o.locks[path+lockSuffix] = true
	}
	return o.lock(path, timeout)
}

// tryLock takes a lock only if that needs no waiting.
func (o *owner) tryLock(path string) bool {
	if o.link(path+lockSuffix) != nil {
		return false
	}
	o.locks[path+lockSuffix] = true
	return true
}
