package faultfs_test

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"packd/internal/base/durable"
	"packd/internal/testkit/faultfs"
)

// outcomes lists what a file that held "old" may hold once replace has returned, or before.
func outcomes(t *testing.T, replace func(fsys durable.FS, path string) error) (before, after []string) {
	template := t.TempDir()
	if err := os.WriteFile(filepath.Join(template, "file"), []byte("old"), 0o644); err != nil {
		t.Fatal(err)
	}
	seen := map[bool]map[string]bool{false: {}, true: {}}
	scenario := faultfs.Scenario{
		Template: template,
		Run: func(_ *testing.T, dir string, fsys *faultfs.FS, acknowledge func()) {
			if replace(fsys, filepath.Join(dir, "file")) == nil {
				acknowledge()
			}
		},
		Check: func(_ *testing.T, dir string, acknowledged bool) {
			content, _ := os.ReadFile(filepath.Join(dir, "file"))
			seen[acknowledged][string(content)] = true
		},
	}
	scenario.Crashes(t)
	if runs := scenario.Failures(t); runs < 9 {
		t.Errorf("only %d runs met a fault", runs)
	}
	return slices.Sorted(maps.Keys(seen[false])), slices.Sorted(maps.Keys(seen[true]))
}

func TestCarefulReplacementIsAtomicAndDurable(t *testing.T) {
	t.Parallel()
	before, after := outcomes(t, func(fsys durable.FS, path string) error { return durable.Replace(fsys, path, []byte("new"), 0o644) })
	if !slices.Equal(before, []string{"new", "old"}) || !slices.Equal(after, []string{"new"}) {
		t.Errorf("before success the file may hold %q, and after it %q", before, after)
	}
}

func TestMissingSyncsAreExposed(t *testing.T) {
	t.Parallel()
	_, after := outcomes(t, func(fsys durable.FS, path string) error {
		file, err := fsys.Create(path+".new", 0o644)
		if err != nil {
			return err
		}
		_, err = file.Write([]byte("new"))
		return errors.Join(err, file.Close(), fsys.Rename(path+".new", path))
	})
	if !slices.Contains(after, "old") || !slices.Contains(after, "") {
		t.Errorf("after success the file may hold %q; want the old content and none among them", after)
	}
}
