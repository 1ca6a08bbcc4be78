package odb

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"packd/internal/base/filestamp"
)

// PackExtensions are those of the files that make up a pack. The pack itself is first, and its index second.
var PackExtensions = []string{".pack", ".idx", ".rev", ".bitmap", ".mtimes"}

// markerExtensions are those of the files that keep a pack from being rewritten.
var markerExtensions = []string{".promisor", ".keep"}

var looseName = regexp.MustCompile(`^[0-9a-f]{2}/[0-9a-f]{38}([0-9a-f]{24})?$`)

// FileSet names the files of one pack, with its index last, or the file of one loose object.
// The names are relative to the object directory.
type FileSet []string

// ListFiles finds the loose objects and the whole packs of an object directory.
func ListFiles(objects string) (sets []FileSet, err error) {
	dirs, err := os.ReadDir(objects)
	if err != nil {
		return nil, err
	}
	for _, dir := range dirs {
		if dir.Name() != "pack" && len(dir.Name()) != 2 {
			continue
		}
		entries, err := os.ReadDir(filepath.Join(objects, dir.Name()))
		if err != nil && !filestamp.IsAbsent(err) {
			return nil, err
		}
		names := make([]string, len(entries))
		for i, entry := range entries {
			names[i] = dir.Name() + "/" + entry.Name()
		}
		for _, name := range names {
			if looseName.MatchString(name) {
				sets = append(sets, FileSet{name})
			} else if set := packFiles(name, names); set != nil {
				sets = append(sets, set)
			}
		}
	}
	return sets, nil
}

// packFiles is nil unless index is that of a pack among the sorted names.
func packFiles(index string, names []string) (set FileSet) {
	stem, isIndex := strings.CutSuffix(index, ".idx")
	if !isIndex || !strings.HasPrefix(stem, "pack/") || strings.HasPrefix(stem, "pack/.") {
		return nil
	}
	for _, extension := range slices.Concat(PackExtensions, markerExtensions) {
		_, found := slices.BinarySearch(names, stem+extension)
		if extension == ".pack" && !found {
			return nil
		}
		if found && extension != ".idx" {
			set = append(set, stem+extension)
		}
	}
	return append(set, index)
}

// CopyFiles gives the object directory to all that the sources hold. copyFile makes one file, whose
// directory exists; it may leave out any but a pack and its index.
//
// It goes round until nothing that it listed has vanished. A repack puts objects in their new
// place before it removes the old, so the last round has them all.
func CopyFiles(sources []string, to string, copyFile func(from, to string) error) error {
	var copied []string
	for first := true; ; first = false {
		sets := map[string]FileSet{} // by the path of the last file
		for _, source := range sources {
			listed, err := ListFiles(source)
			if err != nil {
				return fmt.Errorf("list the objects in %s: %w", source, err)
			}
			for _, set := range listed {
				sets[source+"/"+set[len(set)-1]] = set
			}
		}
		if !first && !slices.ContainsFunc(copied, func(path string) bool { return sets[path] == nil }) {
			return nil
		}
		copied = slices.Sorted(maps.Keys(sets))
		for _, path := range copied {
			set := sets[path]
			if err := copySet(strings.TrimSuffix(path, set[len(set)-1]), to, set, copyFile); err != nil {
				return err
			}
		}
	}
}

// copySet leaves nothing of a pack that vanishes meanwhile.
func copySet(source, to string, set FileSet, copyFile func(from, to string) error) error {
	if _, err := os.Lstat(filepath.Join(to, set[len(set)-1])); err == nil {
		return nil
	}
	if err := os.MkdirAll(filepath.Join(to, filepath.Dir(set[0])), 0o777); err != nil {
		return err
	}
	var made []string
	for i, name := range set {
		from, dest := filepath.Join(source, name), filepath.Join(to, name)
		if _, err := os.Lstat(dest); err == nil {
			continue
		}
		err := copyFile(from, dest)
		if err == nil {
			made = append(made, dest)
			continue
		}
		if _, now := os.Lstat(from); !filestamp.IsAbsent(now) {
			return err
		}
		if i == 0 || i == len(set)-1 {
			return removeAll(made)
		}
	}
	return nil
}

func removeAll(paths []string) (err error) {
	for _, path := range paths {
		err = errors.Join(err, os.RemoveAll(path))
	}
	return err
}
