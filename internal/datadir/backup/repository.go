package backup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"packd/internal/base/durable"
	"packd/internal/git/maintain"
	"packd/internal/git/odb"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// maxAttempts bounds how often a repository is copied again because objects were pruned under it.
const maxAttempts = 5

var errTipMissing = errors.New("a ref names an object that is missing")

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
		if !errors.Is(err, errTipMissing) {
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
		return name == "objects" || name == "gc.pid" || refs.IsStorage(name) || strings.HasPrefix(name, "packd-") || strings.HasSuffix(name, ".lock")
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
	objects := filepath.Join(to, "objects")
	if err := errors.Join(os.MkdirAll(objects+"/pack", 0o777), os.MkdirAll(objects+"/info", 0o777)); err != nil {
		return err
	}
	return odb.CopyFiles(dirs, objects, j.file)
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
			return fmt.Errorf("%w: %s", errTipMissing, ref.Name)
		}
	}
	return nil
}
