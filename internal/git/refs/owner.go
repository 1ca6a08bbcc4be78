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

// Git's lock files do not say who made them. Ours are hard links to an owner file, which names
// itself and is held under flock for as long as a transaction uses it. Owner files are synced once
// and then reused, so taking a lock waits for no disk and still is recognisable after a power cut.
const (
	ownersDir    = "packd-refs"
	ownerMagic   = "packd lock 1 owner "
	intentSuffix = ".intent"
	shallowFile  = "shallow"
	maxOwners    = 4096
)

// owners hands out a repository's owner files, and clears up after dead users of them.
type owners struct {
	*disk
	dir string
	// lockRoots are the trees in which the back end locks, beside the top directories.
	lockRoots []string
	// finish completes what an owner had begun, while its locks are still in place.
	finish func(*owner) error

	swept sync.Once
	busy  sync.Map // numbers in use by this Store, to spare trying them
}

// owner is a held owner file.
type owner struct {
	*owners
	number int
	hold   *durable.Lock
	anchor string // the file that locks link to
	temps  []string
	locks  map[string]bool
	waits  waits
	// madeDirs is set once a lock has needed a new directory.
	madeDirs bool
}

func (all *owners) path(number int) string { return all.dir + "/" + strconv.Itoa(number) }

func (o *owner) mark() string       { return ownerMagic + strconv.Itoa(o.number) + "\n" }
func (o *owner) intentPath() string { return o.path(o.number) + intentSuffix }

// acquire returns a free owner with nothing left over.
func (all *owners) acquire() (*owner, error) {
	all.swept.Do(func() { _ = all.recover() }) // what is in this transaction's way, it meets again
	for number := range maxOwners {
		o, err := all.take(number)
		if errors.Is(err, durable.ErrHeld) {
			continue
		}
		if err != nil {
			return nil, err
		}
		if err := o.prepare(); err != nil {
			o.abandon()
			return nil, err
		}
		return o, nil
	}
	return nil, fmt.Errorf("%w: %d transactions are running", ErrLocked, maxOwners)
}

// take holds an owner file, making it if need be. It fails with durable.ErrHeld if its user lives.
func (all *owners) take(number int) (*owner, error) {
	if _, taken := all.busy.LoadOrStore(number, true); taken {
		return nil, durable.ErrHeld
	}
	path := all.path(number)
	hold, err := durable.Flock(path, durable.TryExclusive)
	if errors.Is(err, fs.ErrNotExist) {
		if err = all.create(path); err == nil {
			hold, err = durable.Flock(path, durable.TryExclusive)
		}
	}
	if err != nil {
		all.busy.Delete(number)
		return nil, err
	}
	return &owner{owners: all, number: number, hold: hold, anchor: path, locks: map[string]bool{}}, nil
}

func (all *owners) create(path string) error {
	if err := all.makeDirs(all.dir); err != nil {
		return err
	}
	file, err := all.fs.Create(path, 0o666)
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return errors.Join(file.Close(), all.sharing.Apply(path))
}

func (o *owner) prepare() error {
	var info syscall.Stat_t
	if err := syscall.Stat(o.anchor, &info); err != nil {
		return &fs.PathError{Op: "stat", Path: o.anchor, Err: err}
	}
	if _, err := os.Lstat(o.intentPath()); err == nil || info.Nlink > 1 {
		if err := o.clearUp(); err != nil {
			return err
		}
	}
	if info.Size == int64(len(o.mark())) {
		return nil
	}
	return o.sign()
}

// sign fills a new owner file.
func (o *owner) sign() error {
	file, err := o.fs.Append(o.anchor, 0o666)
	if err != nil {
		return err
	}
	if err = file.Truncate(0); err == nil {
		_, err = file.Write([]byte(o.mark()))
	}
	if err == nil {
		err = round{file.Sync, func() error { return o.syncDir(o.dir) }, func() error { return o.syncDir(o.commonDir) }}.run()
	}
	if err != nil {
		_ = file.Truncate(0) // so that its next user signs it again
	}
	return errors.Join(err, file.Close())
}

// tempPath names a file that goes away with the owner, unless it has been renamed.
func (o *owner) tempPath() string {
	path := durable.TempName(o.dir, strconv.Itoa(o.number)+".tmp-")
	o.temps = append(o.temps, path)
	return path
}

// release gives up the locks and the owner file. What cannot be removed now is removed by whoever meets it.
func (o *owner) release() {
	o.unlockAll()
	o.abandon()
}

// abandon leaves the locks in place, as a crash would.
func (o *owner) abandon() {
	for _, path := range o.temps {
		if _, err := os.Lstat(path); err == nil {
			_ = o.remove(path)
		}
	}
	o.hold.Release()
	o.busy.Delete(o.number)
}

// clearUp deals with everything that this owner file's last user left.
func (o *owner) clearUp() error {
	if err := o.finish(o); err != nil {
		return err
	}
	locks, err := o.findLocks()
	if err != nil {
		return err
	}
	for _, path := range locks {
		if number, ours := lockOwner(path); ours && number == o.number && !o.locks[path] {
			err = errors.Join(err, o.remove(path))
		}
	}
	names, listErr := readDirNames(o.dir)
	for _, name := range names {
		if strings.HasPrefix(name, strconv.Itoa(o.number)+".tmp-") {
			err = errors.Join(err, o.remove(o.dir+"/"+name))
		}
	}
	return errors.Join(err, listErr)
}

// bury clears up after an owner if its user is dead.
func (all *owners) bury(number int) error {
	o, err := all.take(number)
	if errors.Is(err, durable.ErrHeld) {
		return nil
	}
	if err != nil {
		return err
	}
	defer o.abandon()
	return o.clearUp()
}

// recover buries every owner that has left a lock, an intent record or a temporary file.
func (all *owners) recover() error {
	names, err := readDirNames(all.dir)
	locks, findErr := all.findLocks()
	err = errors.Join(err, findErr)
	suspects := map[int]bool{}
	for _, name := range names {
		if digits, _, extra := strings.Cut(name, "."); extra {
			if number, ok := ownerNumber(digits); ok {
				suspects[number] = true
			}
		}
	}
	for _, path := range locks {
		if number, ours := lockOwner(path); ours {
			suspects[number] = true
		}
	}
	for number := range suspects {
		err = errors.Join(err, all.bury(number))
	}
	return err
}

func (all *owners) findLocks() ([]string, error) {
	locks := []string{all.gitDir + "/HEAD" + lockSuffix, all.commonDir + "/" + packedRefs + lockSuffix, all.commonDir + "/" + shallowFile + lockSuffix}
	for _, root := range all.lockRoots {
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

// lockOwner reads whose a lock file is.
func lockOwner(path string) (number int, ours bool) {
	content, err := readSmallFile(path)
	text, signed := strings.CutPrefix(string(content), ownerMagic)
	digits, whole := strings.CutSuffix(text, "\n")
	number, ok := ownerNumber(digits)
	return number, err == nil && signed && whole && ok
}

func ownerNumber(digits string) (int, bool) {
	number, err := strconv.Atoi(digits)
	return number, err == nil && 0 <= number && number < maxOwners
}
