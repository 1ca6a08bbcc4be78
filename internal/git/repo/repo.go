// Package repo joins refs, objects and the reachability index into a repository: snapshots for
// readers, a quarantine for what is pushed, and the one place where a push moves refs.
package repo

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/git/gitconfig"
	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/refs"
)

// ErrNotRepository reports a directory that is not a Git directory.
var ErrNotRepository = errors.New("not a git repository")

// Options says how repositories are opened.
type Options struct {
	FS     durable.FS    // nil: the real file system
	Limits limits.Limits // zero: the defaults
	// GitDefaults follows Git's global configuration and environment, and writes no index.
	GitDefaults bool
	// Backend, if not nil, keeps the refs somewhere other than in the repository.
	Backend Backend
}

func (o Options) withDefaults() Options {
	if o.FS == nil {
		o.FS = durable.OS{}
	}
	if o.Limits == (limits.Limits{}) {
		o.Limits = limits.Default()
	}
	return o
}

// Repo is an open repository. It is safe for concurrent use, and holds no descriptors.
type Repo struct {
	options        Options
	dir, commonDir string
	format         object.Format
	config         *gitconfig.Config
	sharing        gitconfig.Sharing
	refs           *refs.Store
	objects        *odb.Store

	grafts     graftFiles
	index      indexCache
	closures   closureCache
	displaced  *displacedTips
	snapshotMu sync.RWMutex // see WithSnapshotsBlocked
	dirs       durable.DirSyncs
	queue      packQueue
	recovered  sync.Once

	references atomic.Int32
	background context.Context // ends when the repository is closed, or evicted from its Pool
	stop       context.CancelFunc
}

// Open opens a Git directory.
func Open(dir string, options Options) (*Repo, error) { return open(dir, options, &displacedTips{}) }

func open(dir string, options Options, displaced *displacedTips) (*Repo, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, err
	}
	r := &Repo{options: options.withDefaults(), dir: dir, commonDir: commonDirOf(dir), displaced: displaced}
	if !r.looksLikeRepository() {
		return nil, fmt.Errorf("%s: %w", dir, ErrNotRepository)
	}
	if r.config, err = gitconfig.Load(dir, r.commonDir, options.GitDefaults); err != nil {
		return nil, err
	}
	if r.format, err = checkFormat(r.config); err != nil {
		return nil, err
	}
	if r.sharing, err = r.config.Sharing(); err != nil {
		return nil, err
	}
	r.refs, err = refs.Open(refs.Options{GitDir: dir, CommonDir: r.commonDir, Format: r.format, Config: r.config, FS: r.options.FS})
	if err != nil {
		return nil, err
	}
	var borrowed []string
	if options.GitDefaults {
		borrowed = filepath.SplitList(os.Getenv("GIT_ALTERNATE_OBJECT_DIRECTORIES"))
	}
	r.objects = odb.Open(r.ObjectDir(), r.format, borrowed...)
	r.background, r.stop = context.WithCancel(context.Background())
	r.references.Store(1)
	return r, nil
}

// commonDirOf follows the file by which a linked work tree shares its main repository.
func commonDirOf(dir string) string {
	content, err := os.ReadFile(filepath.Join(dir, "commondir"))
	if err != nil {
		return dir
	}
	common := strings.TrimRight(string(content), "\r\n")
	if filepath.IsAbs(common) {
		return common
	}
	return filepath.Join(dir, common)
}

func (r *Repo) looksLikeRepository() bool {
	head, err := os.Lstat(filepath.Join(r.dir, "HEAD"))
	return err == nil && !head.IsDir() && isDir(r.ObjectDir()) && isDir(filepath.Join(r.commonDir, "refs"))
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

// Dir is the absolute path of the Git directory.
func (r *Repo) Dir() string { return r.dir }

// CommonDir differs from Dir only for a linked work tree.
func (r *Repo) CommonDir() string { return r.commonDir }

// ObjectDir is the repository's own object directory.
func (r *Repo) ObjectDir() string { return filepath.Join(r.commonDir, "objects") }

// PackDir holds the repository's own packs.
func (r *Repo) PackDir() string { return filepath.Join(r.commonDir, "objects", "pack") }

// Format is the hash function that names its objects.
func (r *Repo) Format() object.Format { return r.format }

// Config is its Git configuration, as it was when the repository was opened.
func (r *Repo) Config() *gitconfig.Config { return r.config }

// Limits bounds what may be asked of it.
func (r *Repo) Limits() limits.Limits { return r.options.Limits }

// FS is the file system that it is written through.
func (r *Repo) FS() durable.FS { return r.options.FS }

// Refs is the ref store, for maintenance and for a Backend. A push goes through Commit.
func (r *Repo) Refs() *refs.Store { return r.refs }

func (r *Repo) retain() *Repo {
	r.references.Add(1)
	return r
}

// Close gives up the caller's use of the repository. Its snapshots stay valid.
func (r *Repo) Close() {
	if r.references.Add(-1) == 0 {
		r.stop()
		r.objects.Close()
	}
}

// Recover clears what dead processes left behind: transactions, locks and quarantines.
func (r *Repo) Recover() error {
	refsErr := r.refs.Recover()
	if err := r.sweep(); err != nil {
		return errors.Join(refsErr, fmt.Errorf("remove stale quarantines and .keep files: %w", err))
	}
	return refsErr
}
