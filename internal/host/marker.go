package host

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/store"
)

// No repository's name can begin so.
const markerPrefix = "-first-push-"

// Markers are files that each name a provisional repository: one that a first push has made, and
// that is to be deleted if nothing lands in it. The pushing process keeps its marker locked.
type Markers struct {
	Dir string
	FS  durable.FS
}

type marker struct {
	file string
	fs   durable.FS
	lock *durable.Lock
	path ident.Repo
	id   ident.RepoID // empty in format version 1
}

func (m Markers) add(path ident.Repo, id ident.RepoID) (*marker, error) {
	if err := durable.MkdirAll(m.FS, m.Dir, 0o777); err != nil {
		return nil, err
	}
	// Recover holds this lock too, so it never sees a marker that is not locked yet.
	dirLock, err := durable.Flock(m.Dir, durable.Exclusive)
	if err != nil {
		return nil, err
	}
	added := &marker{file: durable.TempName(m.Dir, markerPrefix), fs: m.FS, path: path, id: id}
	if err = durable.WriteNew(m.FS, added.file, fmt.Appendf(nil, "%s\n%s\n", path, id), 0o666); err == nil {
		added.lock, err = durable.Flock(added.file, durable.Exclusive)
	}
	dirLock.Release()
	if err == nil {
		err = m.FS.SyncDir(m.Dir)
	}
	if err != nil {
		_ = added.remove() // it may never have been made
		return nil, err
	}
	return added, nil
}

// remove is durable, since a marker that came back would delete a repository that was emptied later.
func (m *marker) remove() error {
	defer m.lock.Release()
	return errors.Join(m.fs.Remove(m.file), m.fs.SyncDir(filepath.Dir(m.file)))
}

// settle deletes the repository if it has no ref. It keeps the marker if it fails, so that the next start tries again.
func (m *marker) settle(ctx context.Context, s store.Store) error {
	defer m.lock.Release()
	e, err := s.Find(ctx, m.path)
	if err == nil && (e.ID == m.id || m.id == "" && e.Path == m.path) {
		err = s.DeleteIfEmpty(ctx, e)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("delete %s if it is empty: %w", m.path, err)
	}
	return m.remove()
}

// Recover settles the markers of processes that died.
func (m Markers) Recover(ctx context.Context, s store.Store) error {
	abandoned, err := m.lockAbandoned()
	for _, found := range abandoned {
		text, _ := os.ReadFile(found.file) // one that is not whole was made before its repository
		name, id, whole := strings.Cut(string(text), "\n")
		path, invalid := ident.ParseRepo(name)
		if !whole || invalid != nil {
			err = errors.Join(err, found.remove())
			continue
		}
		found.path, found.id = path, ident.RepoID(strings.TrimSpace(id))
		err = errors.Join(err, found.settle(ctx, s))
	}
	return err
}

func (m Markers) lockAbandoned() (abandoned []*marker, err error) {
	dirLock, err := durable.Flock(m.Dir, durable.Exclusive)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer dirLock.Release()
	entries, err := os.ReadDir(m.Dir)
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), markerPrefix) {
			continue
		}
		file := filepath.Join(m.Dir, entry.Name())
		if lock, err := durable.Flock(file, durable.TryExclusive); err == nil {
			abandoned = append(abandoned, &marker{file: file, fs: m.FS, lock: lock})
		}
	}
	return abandoned, err
}
