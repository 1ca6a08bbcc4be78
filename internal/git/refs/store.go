package refs

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"packd/internal/base/durable"
	"packd/internal/git/gitconfig"
	"packd/internal/git/object"
)

// Options says where a repository's refs are.
type Options struct {
	GitDir    string
	CommonDir string // empty: GitDir
	Format    object.Format
	Config    *gitconfig.Config
	FS        durable.FS // nil: the real file system
}

// PeelFunc returns what an annotated tag leads to. For any other object it returns zero or the id itself.
type PeelFunc func(object.ID) (object.ID, error)

// Store is a repository's refs. It is safe for concurrent use and holds no descriptors.
type Store struct {
	format  object.Format
	backend backend
	slots   *lockSlots

	mu   sync.Mutex
	last *Snapshot
}

// backend is a way of keeping refs on disk.
type backend interface {
	// load returns the refs as they are now, and how many are loose.
	load() (layers, int, error)
	// loadWritten is load, but may miss what others have changed since this process last moved a ref.
	loadWritten() (layers, int, error)
	begin() (session, error)
	pack(PeelFunc) error
	// eachReflogID visits the ids in reflogs.
	eachReflogID(visit func(object.ID)) error
	copyTo(gitDir string) error
}

// session is one transaction's use of a backend, from its first lock to its last unlock.
type session interface {
	// lock keeps other writers off name until close, and returns what it holds.
	lock(name Name) (entry, error)
	// checkAvailable checks that a locked name can be created beside the refs that exist.
	checkAvailable(name Name) error
	// apply makes the changes, which are sorted by name, durably.
	apply(changes []change, tx *Transaction) error
	close()
}

// Open prepares a Store. It reads nothing yet.
func Open(options Options) (*Store, error) {
	d, err := newDisk(options)
	if err != nil {
		return nil, err
	}

	switch storage := storageOf(options.Config); storage {
	case "files":
		f := newFiles(d)
		return &Store{format: options.Format, backend: f, slots: f.slots}, nil
	case "reftable":
		t := newTables(d)
		return &Store{format: options.Format, backend: t, slots: t.slots}, nil
	default:
		return nil, fmt.Errorf("extensions.refStorage %q is not supported", storage)
	}
}

// storageOf reads the format as Git does: from the repository's own file alone.
func storageOf(cfg *gitconfig.Config) string {
	storage := "files"
	for _, e := range cfg.Entries() {
		if e.Key == "extensions.refstorage" && e.Origin == gitconfig.Repository && !e.Included {
			storage = e.Value
		}
	}
	return storage
}

// Snapshot returns the refs as they are now: the same pointer for as long as none changes.
func (s *Store) Snapshot() (*Snapshot, error) { return s.snapshot(s.backend.load) }

// SnapshotAfterCommit returns the refs as they were at some moment since this Store last moved one.
// It is for the caller of a Commit that succeeded, and often costs nothing.
func (s *Store) SnapshotAfterCommit() (*Snapshot, error) { return s.snapshot(s.backend.loadWritten) }

func (s *Store) snapshot(load func() (layers, int, error)) (*Snapshot, error) {
	current, loose, err := load()
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last == nil || !slices.Equal(s.last.layers, current) {
		_, reftables := s.backend.(*tables)
		s.last = &Snapshot{format: s.format, layers: current, loose: loose, stacked: reftables && len(current) > 1}
	}
	return s.last, nil
}

// Pack moves loose refs into packed-refs, or merges all reftables into one. No ref changes its value.
func (s *Store) Pack(peel PeelFunc) error { return s.backend.pack(peel) }

// ReflogIDs returns, once each, the ids that reflogs name. Other work trees' own logs are not read.
func (s *Store) ReflogIDs() ([]object.ID, error) {
	ids := map[object.ID]bool{}
	err := s.backend.eachReflogID(func(id object.ID) {
		if !id.IsZero() {
			ids[id] = true
		}
	})
	if err != nil {
		return nil, fmt.Errorf("read the reflogs: %w", err)
	}
	return slices.SortedFunc(maps.Keys(ids), object.ID.Compare), nil
}

// Recover finishes or undoes the transactions of dead processes and removes their locks.
// Snapshot and Commit do as much of this as they need by themselves.
func (s *Store) Recover() error {
	if err := s.slots.recoverAll(); err != nil {
		return fmt.Errorf("recover interrupted ref transactions: %w", err)
	}
	return nil
}

// UpdateShallow replaces the repository's shallow file, durably. next runs under Git's lock on that
// file, which like the locks of refs does not outlive a crash.
func (s *Store) UpdateShallow(next func() ([]byte, error)) error {
	slot, err := s.slots.acquire()
	if err != nil {
		return err
	}
	defer slot.release()
	path, temp := slot.commonDir+"/"+shallowFile, slot.tempPath()
	if err := slot.lock(path, slot.packedTimeout); err != nil {
		return err
	}
	content, err := next()
	if err != nil {
		return err
	}
	if len(content) == 0 { // to Git, even an empty file makes a repository shallow
		err = slot.fs.RemoveAll(path)
	} else if err = slot.write(temp, content); err == nil {
		err = slot.fs.Rename(temp, path)
	}
	if err != nil {
		return err
	}
	return slot.syncDir(slot.commonDir)
}

// settings are the configuration keys that affect how refs are written.
type settings struct {
	sharing                                  gitconfig.Sharing
	logging                                  logging
	refTimeout, packedTimeout, tablesTimeout time.Duration
}

func readSettings(options Options) (settings, error) {
	sharing, sharingErr := options.Config.Sharing()
	logging, loggingErr := loggingOf(options)
	r := gitconfig.NewReader(options.Config)
	s := settings{
		sharing:       sharing,
		logging:       logging,
		refTimeout:    timeout(r, "core.filesRefLockTimeout", 100),
		packedTimeout: timeout(r, "core.packedRefsTimeout", 1000),
		tablesTimeout: timeout(r, "reftable.lockTimeout", 100),
	}
	return s, errors.Join(sharingErr, loggingErr, r.Err())
}

func timeout(r *gitconfig.Reader, key string, fallback int64) time.Duration {
	const forever = 1 << 40
	milliseconds := r.Int(key, fallback)
	if milliseconds < 0 || milliseconds > forever {
		milliseconds = forever
	}
	return time.Duration(milliseconds) * time.Millisecond
}

// logging is core.logAllRefUpdates.
type logging uint8

const (
	logExisting logging = iota // only refs that have a log already
	logBranches
	logAlways
)

func loggingOf(options Options) (logging, error) {
	const key = "core.logAllRefUpdates"
	if value, _ := options.Config.Get(key); strings.EqualFold(value, "always") {
		return logAlways, nil
	}
	bare, err := options.Config.Bool("core.bare", filepath.Base(cmp.Or(options.CommonDir, options.GitDir)) != ".git")
	if err != nil {
		return logExisting, err
	}
	if on, err := options.Config.Bool(key, !bare); err != nil || !on {
		return logExisting, err
	}
	return logBranches, nil
}

// createsLog reports whether a ref without a log gets one.
func (l logging) createsLog(name Name) bool {
	return l == logAlways || l == logBranches &&
		(name == Head || name.IsBranch() || name.Under("refs/remotes/") || name.Under("refs/notes/"))
}
