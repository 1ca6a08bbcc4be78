package refs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"packd/internal/base/durable"
)

// Git's lock files do not say who made them. Ours are hard links to a numbered slot file, which holds
// its own number and is under flock while a transaction uses it. A slot file is synced once and then
// reused, so taking a lock needs no fsync, and the lock is still recognisable after a power cut.
const (
	slotsDir     = "packd-refs"
	slotMagic    = "packd lock 1 owner "
	intentSuffix = ".intent"
	shallowFile  = "shallow"
	maxSlots     = 4096
)

// lockSlots hands out a repository's slot files, and cleans up after processes that died holding one.
type lockSlots struct {
	*disk
	dir string
	// lockRoots are the trees in which the back end locks, beside the top directories.
	lockRoots []string
	// recoverTransaction completes or undoes what a slot's last holder began, while its locks are still in place.
	recoverTransaction func(*lockSlot) error

	recovered sync.Once
	busy      sync.Map // numbers in use by this Store, which need no flock call to test
}

// lockSlot is a slot file that this process holds, with the locks taken through it.
type lockSlot struct {
	*lockSlots
	number     int
	flock      *durable.Lock
	linkTarget string // the file that locks link to
	temps      []string
	locks      map[string]bool
	waits      waits
	// madeDirs is set once a lock has needed a new directory.
	madeDirs bool
}

func (slots *lockSlots) path(number int) string { return slots.dir + "/" + strconv.Itoa(number) }

func (slot *lockSlot) marker() string     { return slotMagic + strconv.Itoa(slot.number) + "\n" }
func (slot *lockSlot) intentPath() string { return slot.path(slot.number) + intentSuffix }

// acquire takes a free slot, and cleans up what its last holder left.
func (slots *lockSlots) acquire() (*lockSlot, error) {
	slots.recovered.Do(func() { _ = slots.recoverAll() }) // a stale lock that blocks this transaction is retried, and reported then
	for number := range maxSlots {
		slot, err := slots.take(number)
		if errors.Is(err, durable.ErrHeld) {
			continue
		}
		if err != nil {
			return nil, err
		}
		if err := slot.prepare(); err != nil {
			slot.abandon()
			return nil, err
		}
		return slot, nil
	}
	return nil, fmt.Errorf("%w: %d transactions are running", ErrLocked, maxSlots)
}

// take locks a slot file, creating it if need be. It fails with durable.ErrHeld if a live process holds it.
func (slots *lockSlots) take(number int) (*lockSlot, error) {
	if _, taken := slots.busy.LoadOrStore(number, true); taken {
		return nil, durable.ErrHeld
	}
	path := slots.path(number)
	flock, err := durable.Flock(path, durable.TryExclusive)
	if errors.Is(err, fs.ErrNotExist) {
		if err = slots.create(path); err == nil {
			flock, err = durable.Flock(path, durable.TryExclusive)
		}
	}
	if err != nil {
		slots.busy.Delete(number)
		return nil, err
	}
	return &lockSlot{lockSlots: slots, number: number, flock: flock, linkTarget: path, locks: map[string]bool{}}, nil
}

func (slots *lockSlots) create(path string) error {
	if err := slots.makeDirs(slots.dir); err != nil {
		return err
	}
	file, err := slots.fs.Create(path, 0o666)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return errors.Join(file.Close(), slots.sharing.Apply(path))
}

func (slot *lockSlot) prepare() error {
	var info syscall.Stat_t
	if err := syscall.Stat(slot.linkTarget, &info); err != nil {
		return &fs.PathError{Op: "stat", Path: slot.linkTarget, Err: err}
	}
	if _, err := os.Lstat(slot.intentPath()); err == nil || info.Nlink > 1 {
		if err := slot.cleanUp(); err != nil {
			return err
		}
	}
	if info.Size == int64(len(slot.marker())) {
		return nil
	}
	return slot.writeMarker()
}

// writeMarker writes and syncs the content of a new slot file.
func (slot *lockSlot) writeMarker() error {
	file, err := slot.fs.Append(slot.linkTarget, 0o666)
	if err != nil {
		return err
	}
	err = file.Truncate(0)
	if err == nil {
		_, err = file.Write([]byte(slot.marker()))
	}
	if err == nil {
		err = parallelJobs{file.Sync, func() error { return slot.syncDir(slot.dir) }, func() error { return slot.syncDir(slot.commonDir) }}.run()
	}
	if err != nil {
		_ = file.Truncate(0) // so that its next holder writes it again
	}
	return errors.Join(err, file.Close())
}

// tempPath names a file that is removed when the slot is released, unless it has been renamed.
func (slot *lockSlot) tempPath() string {
	path := durable.TempName(slot.dir, strconv.Itoa(slot.number)+".tmp-")
	slot.temps = append(slot.temps, path)
	return path
}

// release gives up the locks and the slot. A lock that cannot be removed now is stale, and the next writer removes it.
func (slot *lockSlot) release() {
	slot.unlockAll()
	slot.abandon()
}

// abandon gives up the slot but leaves the locks in place, as a crash would.
func (slot *lockSlot) abandon() {
	for _, path := range slot.temps {
		if _, err := os.Lstat(path); err == nil {
			_ = slot.remove(path)
		}
	}
	slot.flock.Release()
	slot.busy.Delete(slot.number)
}

// cleanUp recovers the transaction of the slot's last holder, and removes its locks and temporary files.
func (slot *lockSlot) cleanUp() error {
	if err := slot.recoverTransaction(slot); err != nil {
		return err
	}
	locks, err := slot.findLocks()
	if err != nil {
		return err
	}
	for _, path := range locks {
		if number, ours := slotOfLock(path); ours && number == slot.number && !slot.locks[path] {
			err = errors.Join(err, slot.remove(path))
		}
	}
	names, listErr := readDirNames(slot.dir)
	for _, name := range names {
		if strings.HasPrefix(name, strconv.Itoa(slot.number)+".tmp-") {
			err = errors.Join(err, slot.remove(slot.dir+"/"+name))
		}
	}
	return errors.Join(err, listErr)
}

// recoverIfDead cleans a slot up, unless a live process holds it.
func (slots *lockSlots) recoverIfDead(number int) error {
	slot, err := slots.take(number)
	if errors.Is(err, durable.ErrHeld) {
		return nil
	}
	if err != nil {
		return err
	}
	defer slot.abandon()
	return slot.cleanUp()
}

// recoverAll runs recoverIfDead on every slot that has a lock, an intent record or a temporary file.
func (slots *lockSlots) recoverAll() error {
	names, err := readDirNames(slots.dir)
	locks, findErr := slots.findLocks()
	err = errors.Join(err, findErr)
	withLeftovers := map[int]bool{}
	for _, name := range names {
		if digits, _, extra := strings.Cut(name, "."); extra {
			if number, ok := parseSlotNumber(digits); ok {
				withLeftovers[number] = true
			}
		}
	}
	for _, path := range locks {
		if number, ours := slotOfLock(path); ours {
			withLeftovers[number] = true
		}
	}
	for number := range withLeftovers {
		err = errors.Join(err, slots.recoverIfDead(number))
	}
	return err
}

func (slots *lockSlots) findLocks() ([]string, error) {
	locks := []string{slots.gitDir + "/HEAD" + lockSuffix, slots.commonDir + "/" + packedRefs + lockSuffix, slots.commonDir + "/" + shallowFile + lockSuffix}
	for _, root := range slots.lockRoots {
		err := walkFiles(root, func(path string) error {
			if strings.HasSuffix(path, lockSuffix) {
				locks = append(locks, path)
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return locks, nil
}

// slotOfLock reads which slot a lock file links to. ours is false for another program's lock.
func slotOfLock(path string) (number int, ours bool) {
	content, err := readSmallFile(path)
	text, hasMagic := strings.CutPrefix(string(content), slotMagic)
	digits, complete := strings.CutSuffix(text, "\n")
	number, ok := parseSlotNumber(digits)
	return number, err == nil && hasMagic && complete && ok
}

func parseSlotNumber(digits string) (int, bool) {
	number, err := strconv.Atoi(digits)
	return number, err == nil && 0 <= number && number < maxSlots
}
