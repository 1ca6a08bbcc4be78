package backup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"packd/internal/base/durable"
	"packd/internal/git/maintain"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// maxAttempts bounds how often a repository is copied again because objects were pruned under it.
const maxAttempts = 5

var errOvertaken = errors.New("a ref names an object that is missing")

// copyRepository copies the refs as they are at one moment, and then all objects, which by then include theirs.
func (j *job) copyRepository(ctx context.Context, from, to string) (err error) {
	r, err := repo.Open(from, repo.Options{})
	if err != nil {
		return err
	}
	defer r.Close()
	// Our own maintenance waits. The attempts are for stock Git's, which does not.
	idle, err := maintain.Lock(r, durable.Shared)
	if err != nil {
		return err
	}
	defer idle.Release()
	for range maxAttempts {
		if err = errors.Join(ctx.Err(), os.RemoveAll(to)); err == nil {
			err = j.copyParts(r, to)
		}
		if err == nil {
			err = checkTips(to)
		}
		if !errors.Is(err, errOvertaken) {
			break
		}
	}
	return err
}

func (j *job) copyParts(r *repo.Repo, to string) error {
	if err := r.Refs().CopyTo(to); err != nil {
		return err
	}
	err := j.tree(r.Dir(), to, func(name string) bool {
		// Our own files there are caches and locks.
		return name == "objects" || refs.IsStorage(name) || strings.HasPrefix(name, "packd-") || strings.HasSuffix(name, ".lock")
	})
	if err != nil {
		return err
	}
	snapshot, err := r.Snapshot()
	if err != nil {
		return err
	}
	// Borrowed objects are copied too, so that the backup stands alone.
	dirs := append([]string{r.ObjectDir()}, snapshot.Alternates()...)
	snapshot.Close()
	return j.copyObjects(dirs, filepath.Join(to, "objects"))
}

var (
	looseDir  = regexp.MustCompile(`^[0-9a-f]{2}$`)
	looseFile = regexp.MustCompile(`^[0-9a-f]{38}([0-9a-f]{24})?$`)
)

// copyObjects goes round until nothing that it listed vanished before it was copied. A repack puts
// objects in their new place before it removes the old, so the last round has them all.
func (j *job) copyObjects(dirs []string, to string) error {
	if err := errors.Join(os.MkdirAll(to+"/pack", 0o777), os.MkdirAll(to+"/info", 0o777)); err != nil {
		return err
	}
	for before := []string(nil); ; {
		files, err := listObjectFiles(dirs)
		if err != nil {
			return err
		}
		if before != nil && isSubset(before, files) {
			return nil
		}
		before = append([]string{}, files...)
		for _, file := range files {
			if err := j.copyObjectFile(file, to); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
	}
}

func isSubset(part, sorted []string) bool {
	return !slices.ContainsFunc(part, func(file string) bool {
		_, found := slices.BinarySearch(sorted, file)
		return !found
	})
}

// listObjectFiles lists loose objects and the indexes of packs, sorted.
func listObjectFiles(dirs []string) (files []string, err error) {
	list := func(dir string, wanted func(name string) bool) (paths []string) {
		entries, listErr := os.ReadDir(dir)
		if !errors.Is(listErr, fs.ErrNotExist) {
			err = errors.Join(err, listErr)
		}
		for _, entry := range entries {
			if wanted(entry.Name()) {
				paths = append(paths, dir+"/"+entry.Name())
			}
		}
		return paths
	}
	for _, dir := range dirs {
		for _, sub := range list(dir, looseDir.MatchString) {
			files = append(files, list(sub, looseFile.MatchString)...)
		}
		files = append(files, list(dir+"/pack", func(name string) bool { return strings.HasSuffix(name, ".idx") && name[0] != '.' })...)
	}
	slices.Sort(files)
	return files, err
}

// copyObjectFile copies a loose object, or a pack by its index, unless it is there already.
func (j *job) copyObjectFile(from, objects string) error {
	to := filepath.Join(objects, filepath.Base(filepath.Dir(from)), filepath.Base(from))
	if _, err := os.Lstat(to); err == nil {
		return nil
	}
	stem, isPack := strings.CutSuffix(from, ".idx")
	if !isPack {
		return errors.Join(os.MkdirAll(filepath.Dir(to), 0o777), j.file(from, to))
	}
	target := strings.TrimSuffix(to, ".idx")
	if err := j.file(from, to); err != nil {
		return err
	}
	if err := j.file(stem+".pack", target+".pack"); err != nil {
		return errors.Join(err, os.Remove(to))
	}
	for _, extension := range []string{".mtimes", ".promisor", ".keep", ".rev", ".bitmap"} {
		if err := j.file(stem+extension, target+extension); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// checkTips notices a ref that was deleted and pruned between the copying of refs and of objects.
func checkTips(dir string) error {
	r, err := repo.Open(dir, repo.Options{})
	if err != nil {
		return err
	}
	defer r.Close()
	snapshot, err := r.Snapshot()
	if err != nil {
		return err
	}
	defer snapshot.Close()
	for ref := range snapshot.Refs.All("") {
		if !snapshot.Has(ref.ID) {
			return fmt.Errorf("%w: %s", errOvertaken, ref.Name)
		}
	}
	return nil
}
