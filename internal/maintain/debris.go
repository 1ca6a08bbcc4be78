package maintain

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"packd/internal/mapped"
	"packd/internal/object"
	"packd/internal/pack"
)

// halfPackAge is far longer than any program takes between the files of one pack.
const halfPackAge = time.Hour

// removeHalfPacks clears what a kill left of a pack that was being removed: indexes and the like with
// no pack, and a pack with no index if all of its objects are stored elsewhere.
func (m *run) removeHalfPacks() error {
	dir := m.repo.PackDir()
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		extension := filepath.Ext(path)
		stem := strings.TrimSuffix(path, extension)
		if !strings.HasPrefix(entry.Name(), "pack-") || !slices.Contains(packExtensions, extension) ||
			exists(stem+".idx") && exists(stem+".pack") || isPinned(stem) {
			continue
		}
		if info, statErr := entry.Info(); statErr != nil || time.Since(info.ModTime()) < halfPackAge {
			continue
		}
		if !exists(stem+".pack") || extension == ".pack" && m.checkRedundant(path) == nil {
			err = errors.Join(err, m.repo.FS().Remove(path))
		}
	}
	return err
}

// checkRedundant indexes a pack that has no index, to see whether the repository has all that it holds.
func (m *run) checkRedundant(path string) (err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	source, err := os.Open(path)
	if err != nil {
		return err
	}
	defer source.Close()
	workspace, err := m.repo.NewWorkspace()
	if err != nil {
		return err
	}
	defer workspace.Close()
	copied, err := workspace.Ingester().Ingest(m.ctx, source)
	if copied.Close(); err != nil {
		return err
	}
	p, err := pack.Open(copied.Stem, m.repo.Format())
	if err != nil {
		return err
	}
	defer p.Release()
	s, err := m.repo.Snapshot()
	if err != nil {
		return err
	}
	defer s.Close()
	for row := range p.Count() {
		if !s.Has(p.ID(row)) {
			return object.MissingError{ID: p.ID(row)}
		}
	}
	return nil
}
