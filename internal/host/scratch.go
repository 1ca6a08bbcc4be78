package host

import (
	"errors"
	"os"
	"path/filepath"
	"strings"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
)

// Work in progress lies among the repositories, so that it is on their file system, under names
// that no repository can have. Its process holds a lock on it; what nobody holds is debris.
const (
	stagePrefix  = "-stage-"
	markerPrefix = "-first-push-"
)

// stage is a directory for a repository on its way in or out.
type stage struct {
	dir  string
	fs   durable.FS
	lock *durable.Lock
}

func (d disk) stage() (*stage, error) {
	s := &stage{dir: durable.TempName(d.root, stagePrefix), fs: d.fs}
	return s, d.locked(func() (err error) {
		if err = d.fs.Mkdir(s.dir, 0o777); err == nil {
			s.lock, err = durable.Flock(s.dir, durable.Exclusive)
		}
		return err
	})
}

func (s *stage) close() {
	_ = s.fs.RemoveAll(s.dir) // the next sweep takes what is left
	s.lock.Release()
}

// marker is a file that names a repository on trial.
type marker struct {
	file string
	fs   durable.FS
	lock *durable.Lock
}

func (d disk) mark(path ident.Repo) (*marker, error) {
	m := &marker{file: durable.TempName(d.root, markerPrefix), fs: d.fs}
	err := d.locked(func() (err error) {
		if err = durable.WriteNew(d.fs, m.file, []byte(path+"\n"), 0o666); err == nil {
			m.lock, err = durable.Flock(m.file, durable.Exclusive)
		}
		return err
	})
	if err == nil {
		err = d.fs.SyncDir(d.root)
	}
	if err != nil {
		_ = m.remove() // it may never have been made
		return nil, err
	}
	return m, nil
}

// remove is durable, since a marker that came back would condemn a later, empty repository.
func (m *marker) remove() error {
	defer m.lock.Release()
	return errors.Join(m.fs.Remove(m.file), m.fs.SyncDir(filepath.Dir(m.file)))
}

// sweep removes abandoned stages, and returns the abandoned markers, now held.
func (d disk) sweep() (map[ident.Repo]*marker, error) {
	abandoned, err := d.claimDebris()
	markers := map[ident.Repo]*marker{}
	for file, lock := range abandoned {
		text, _ := os.ReadFile(file)
		name, whole := strings.CutSuffix(string(text), "\n")
		if path, invalid := ident.ParseRepo(name); whole && invalid == nil && markers[path] == nil {
			markers[path] = &marker{file, d.fs, lock}
			continue
		}
		err = errors.Join(err, d.fs.RemoveAll(file))
		lock.Release()
	}
	return markers, err
}

func (d disk) claimDebris() (map[string]*durable.Lock, error) {
	abandoned := map[string]*durable.Lock{}
	return abandoned, d.locked(func() error {
		entries, err := os.ReadDir(d.root)
		for _, entry := range entries {
			if name := entry.Name(); strings.HasPrefix(name, stagePrefix) || strings.HasPrefix(name, markerPrefix) {
				file := filepath.Join(d.root, name)
				if lock, err := durable.Flock(file, durable.TryExclusive); err == nil {
					abandoned[file] = lock
				}
			}
		}
		return err
	})
}
