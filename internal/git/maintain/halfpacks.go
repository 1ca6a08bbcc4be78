package maintain

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"packd/internal/git/odb"
)

// halfPackAge is far longer than any program takes between the files of one pack.
const halfPackAge = time.Hour

// removeHalfPacks clears the indexes and the like that a kill left of a pack that was being removed.
// A pack without an index stays: it may be somebody's only copy.
func (m *run) removeHalfPacks() error {
	dir := m.repo.PackDir()
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		extension := filepath.Ext(path)
		stem := strings.TrimSuffix(path, extension)
		if strings.HasPrefix(entry.Name(), "pack-") && slices.Contains(odb.PackExtensions, extension) &&
			!exists(stem+".pack") && !isPinned(stem) && time.Since(modified(path)) > halfPackAge {
			err = errors.Join(err, m.repo.FS().Remove(path))
		}
	}
	return err
}
