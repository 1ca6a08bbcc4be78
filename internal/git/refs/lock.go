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
	// ownLockTimeout is how long a transaction waits for the locks of a live packd. Those are sure to
	// be released, so the loser of a race can be told that the ref moved rather than that it was locked.
	ownLockTimeout = 10 * time.Second
	maxBackoff     = 20 * time.Millisecond
	// dirRetries bounds the retries when another process removes an empty directory that we just made.
	dirRetries = 8
)

// waits is the time a transaction has waited for others' locks. It is counted over all its
// refs, so that a thousand stale locks do not take a thousand time-outs.
type waits struct{ ours, foreign time.Duration }

// lock takes Git's lock on the file at path, waiting up to timeout for another program's.
func (slot *lockSlot) lock(path string, timeout time.Duration) error {
	path += lockSuffix
	if slot.locks[path] {
		return nil
	}
	for pause := 200 * time.Microsecond; ; pause = min(2*pause, maxBackoff) {
		err := slot.createLockFile(path)
		if err == nil {
			slot.locks[path] = true
		}
		if !errors.Is(err, fs.ErrExist) {
			return err
		}
		if err := slot.recoverOrWait(path, pause, timeout); err != nil {
			return err
		}
	}
}

// recoverOrWait removes the lock at path if its holder is dead. Otherwise it sleeps, or fails after the timeout.
func (slot *lockSlot) recoverOrWait(path string, pause, timeout time.Duration) error {
	waited := &slot.waits.foreign
	switch number, ours := slotOfLock(path); {
	case ours && number == slot.number:
		return slot.removeOwnStaleLock(path)
	case ours:
		if dead, err := slot.recoverHolderIfDead(number, path); dead || err != nil {
			return err
		}
		waited, timeout = &slot.waits.ours, max(timeout, ownLockTimeout)
	default:
		if _, err := readSmallFile(path); errors.Is(err, fs.ErrNotExist) && *waited <= timeout {
			*waited += time.Microsecond // just released; count the retry, since a dangling symlink would loop for ever
			return nil
		}
	}
	if *waited >= timeout {
		return fmt.Errorf("%w: %s exists", ErrLocked, strings.TrimPrefix(path, slot.commonDir+"/"))
	}
	pause = pause/2 + rand.N(pause)
	time.Sleep(pause)
	*waited += pause
	return nil
}

// removeIfDead removes the lock at path if a dead packd left it, and reports whether the lock is gone.
func (slot *lockSlot) removeIfDead(path string) bool {
	if number, ours := slotOfLock(path); ours && number == slot.number {
		_ = slot.removeOwnStaleLock(path)
	} else if ours {
		_, _ = slot.recoverHolderIfDead(number, path)
	}
	return !exists(path)
}

// removeOwnStaleLock removes a lock that names our slot but that we did not take: it was copied with
// the repository. If the file system ignores case, we may hold it under another spelling: that is a conflict.
func (slot *lockSlot) removeOwnStaleLock(path string) error {
	for held := range slot.locks {
		if strings.EqualFold(held, path) {
			return fmt.Errorf("%w: this file system cannot tell it from %s", ErrConflict,
				strings.TrimSuffix(strings.TrimPrefix(held, slot.commonDir+"/"), lockSuffix))
		}
	}
	return slot.remove(path)
}

// recoverHolderIfDead is recoverIfDead, but skips the search for locks if the one at path has just been released.
func (slot *lockSlot) recoverHolderIfDead(number int, path string) (dead bool, err error) {
	holder, err := slot.take(number)
	if errors.Is(err, durable.ErrHeld) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	defer holder.abandon()
	if now, ours := slotOfLock(path); !ours || now != number {
		return true, nil
	}
	if err := holder.cleanUp(); err != nil {
		return true, err
	}
	if now, ours := slotOfLock(path); ours && now == number { // behind a symbolic link
		return true, slot.remove(path)
	}
	return true, nil
}

// createLockFile makes one lock file, and the directories above it.
func (slot *lockSlot) createLockFile(path string) error {
	err := slot.link(path)
	for try := 0; errors.Is(err, fs.ErrNotExist) && try < dirRetries; try++ {
		slot.madeDirs = true
		if err = slot.makeDirs(filepath.Dir(path)); err == nil {
			err = slot.link(path)
		}
	}
	return err
}

func (slot *lockSlot) link(path string) error {
	err := slot.fs.Link(slot.linkTarget, path)
	if errors.Is(err, syscall.EMLINK) {
		slot.linkTarget = slot.tempPath()
		if err = slot.write(slot.linkTarget, []byte(slot.marker())); err == nil {
			err = slot.fs.Link(slot.linkTarget, path)
		}
	}
	if durable.NoHardLinks(err) {
		return slot.write(path, []byte(slot.marker()))
	}
	return err
}

func (slot *lockSlot) unlock(path string) {
	path += lockSuffix
	if slot.locks[path] {
		delete(slot.locks, path)
		_ = slot.remove(path) // if it stays it is stale, and the next writer removes it
	}
}

func (slot *lockSlot) unlockAll() {
	for path := range slot.locks {
		slot.unlock(strings.TrimSuffix(path, lockSuffix))
	}
}

// relock is lock for recovery: it takes over a lock of the slot's last holder without releasing it.
func (slot *lockSlot) relock(path string, timeout time.Duration) error {
	if number, ours := slotOfLock(path + lockSuffix); ours && number == slot.number {
		slot.locks[path+lockSuffix] = true
	}
	return slot.lock(path, timeout)
}

// tryLock takes a lock only if that needs no waiting.
func (slot *lockSlot) tryLock(path string) bool {
	if !slot.locks[path+lockSuffix] && slot.link(path+lockSuffix) != nil {
		return false
	}
	slot.locks[path+lockSuffix] = true
	return true
}
