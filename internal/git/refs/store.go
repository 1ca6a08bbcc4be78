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
	owners  *owners

	mu   sync.Mutex
	last *Snapshot
}

// backend is a way of keeping refs on disk.
type backend interface {
	// load returns the refs as they are now, and how many are loose.
	load() (layers, int, error)
	begin() (session, error)
	pack(PeelFunc) error
	// eachLogged visits the ids in reflogs.
	eachLogged(visit func(object.ID)) error
	copyTo(gitDir string) error
}

// session is one transaction's hold on a backend.
type session interface {
	// lock keeps other writers off name until close, and returns what it holds.
	lock(name Name) (entry, error)
	// vacant checks that a locked name can be created beside the refs that exist.
	vacant(name Name) error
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
	store := &Store{format: options.Format}
	switch storage := storageOf(options.Config); storage {
	case "files":
		f := newFiles(d)
		store.backend, store.owners = f, f.owners
	case "reftable":
		t := newTables(d)
		store.backend, store.owners = t, t.owners
	default:
		return nil, fmt.Errorf("extensions.refStorage %q is not supported", storage)
	}
	return store, nil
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
func (s *Store) Snapshot() (*Snapshot, error) {
	current, loose, err := s.backend.load()
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last == nil || !slices.Equal(s.last.layers, current) {
		s.last = &Snapshot{s.format, current, loose}
	}
	return s.last, nil
}

// Pack moves loose refs into packed-refs, or merges all reftables into one. No ref changes its value.
func (s *Store) Pack(peel PeelFunc) error { return s.backend.pack(peel) }

// Logged returns, once each, the ids that reflogs name. Other work trees' own logs are not read.
func (s *Store) Logged() ([]object.ID, error) {
	ids := map[object.ID]bool{}
	err := s.backend.eachLogged(func(id object.ID) {
		if !id.IsZero() {
			ids[id] = true
		}
	})
	return slices.SortedFunc(maps.Keys(ids), object.ID.Compare), err
}

// Recover finishes or undoes the transactions of dead processes and removes their locks.
// Snapshot and Commit do as much of this as they need by themselves.
func (s *Store) Recover() error { return s.owners.recover() }

// UpdateShallow replaces the repository's shallow file, durably. next runs under Git's lock on that
// file, which like the locks of refs does not outlive a crash.
func (s *Store) UpdateShallow(next func() ([]byte, error)) error {
	o, err := s.owners.acquire()
	if err != nil {
		return err
	}
	defer o.release()
	path, temp := o.commonDir+"/"+shallowFile, o.tempPath()
	if err := o.lock(path, o.packedTimeout); err != nil {
		return err
	}
	content, err := next()
	if err == nil {
		err = o.write(temp, content)
	}
	if err == nil {
		err = o.fs.Rename(temp, path)
	}
	if err != nil {
		return err
	}
	return o.syncDir(o.commonDir)
}

// settings are the configuration keys that bear on writing refs.
type settings struct {
	sharing                                  gitconfig.Sharing
	logging                                  logging
	refTimeout, packedTimeout, tablesTimeout time.Duration
}

func readSettings(options Options) (settings, error) {
	var s settings
	var faults [5]error
	cfg := options.Config
	s.sharing, faults[0] = cfg.Sharing()
	s.logging, faults[1] = loggingOf(options)
	s.refTimeout, faults[2] = timeout(cfg, "core.filesRefLockTimeout", 100)
	s.packedTimeout, faults[3] = timeout(cfg, "core.packedRefsTimeout", 1000)
	s.tablesTimeout, faults[4] = timeout(cfg, "reftable.lockTimeout", 100)
	return s, errors.Join(faults[:]...)
}

func timeout(cfg *gitconfig.Config, key string, fallback int64) (time.Duration, error) {
	const forever = 1 << 40
	milliseconds, err := cfg.Int(key, fallback)
	if milliseconds < 0 || milliseconds > forever {
		milliseconds = forever
	}
	return time.Duration(milliseconds) * time.Millisecond, err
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

// starts reports whether a ref without a log gets one.
func (l logging) starts(name Name) bool {
	return l == logAlways || l == logBranches &&
		(name == Head || name.IsBranch() || name.Under("refs/remotes/") || name.Under("refs/notes/"))
}
