// Package backup copies a data directory while its server runs. The copy is itself a data directory.
package backup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"packd/internal/base/limits"
	"packd/internal/records/catalog"
	"packd/internal/records/database"
	"packd/internal/records/lfs"
	"packd/internal/store"
	"packd/internal/store/disk"
)

// maxRounds bounds how often the backup catches up with repositories that are renamed or removed under it.
const maxRounds = 10

// Source is the data directory to copy.
type Source struct {
	Dir     string
	DB      *database.DB
	Store   store.Store
	Catalog *catalog.Catalog
}

// Result says what a finished backup holds.
type Result struct {
	Repositories int // live ones; those that were removed and can come back are copied too
	Bytes        limits.Bytes
	// Omitted has an error for each repository that could not be read. All else is in the backup.
	Omitted []error
}

// Run makes dest, which must be missing or empty, a durable copy of source. After an error nothing is left.
// progress is told how many of the repositories are done.
func Run(ctx context.Context, source Source, dest string, progress func(done, total int)) (Result, error) {
	if source.DB.Dialect != database.SQLite {
		return Result{}, errors.New("a cluster keeps its data in PostgreSQL and the object store: back those up with their own tools")
	}
	target, err := claim(dest, source.Dir)
	if err != nil {
		return Result{}, err
	}
	defer target.close()
	j := job{Source: source, copier: newCopier(ctx), stage: target.stage, tried: map[string]attempt{}, progress: progress}
	if err := j.copyAll(ctx); err != nil {
		return Result{}, err
	}
	result := Result{}
	for _, dir := range slices.Sorted(maps.Keys(j.tried)) {
		if a := j.tried[dir]; a.err != nil {
			result.Omitted = append(result.Omitted, fmt.Errorf("%s: %w", a.entry.Path, a.err))
		} else if a.entry.State == catalog.Live {
			result.Repositories++
		}
	}
	result.Bytes, err = target.publish()
	return result, err
}

type job struct {
	Source
	*copier
	stage    string
	tried    map[string]attempt // by the directory
	progress func(done, total int)
}

// attempt is the outcome of copying one repository.
type attempt struct {
	entry    catalog.Entry
	dir      string
	identity fs.FileInfo // of dir; nil if it was gone
	link     bool        // dir is a broken symbolic link
	err      error
}

func (a attempt) stillThere() bool {
	if _, broken := disk.BrokenLink(a.dir); broken {
		return a.link
	}
	now, err := os.Stat(a.dir)
	return err == nil && a.identity != nil && os.SameFile(a.identity, now)
}

// copyAll takes each part after those that refer to it: commits name LFS objects in the
// database, whose rows name files. So whatever the copy refers to, it holds.
// LFS content is taken at the start too, since it may be pruned before the end.
func (j *job) copyAll(ctx context.Context) error {
	if err := j.copyLFS(); err != nil {
		return err
	}
	for range maxRounds {
		if err := j.copyRepositories(ctx); err != nil {
			return err
		}
		if err := j.copyDatabase(ctx); err != nil {
			return fmt.Errorf("copy the database: %w", err)
		}
		moved, err := j.dropMoved()
		if err != nil {
			return err
		}
		if !moved {
			return j.copyOtherFiles()
		}
	}
	return errors.New("repositories kept being renamed or removed during the backup: try again")
}

// copyOtherFiles copies LFS content, configuration, keys, hooks and whatever else the operator keeps there.
func (j *job) copyOtherFiles() error {
	err := j.tree(j.Dir, j.stage, func(name string) bool {
		return slices.Contains([]string{disk.DirName, "tmp", lfs.DirName, database.FileName}, name) || strings.HasPrefix(name, database.FileName+"-")
	})
	if err != nil {
		return err
	}
	return j.copyLFS()
}

// copyLFS adds the files that the backup lacks. They never change.
func (j *job) copyLFS() error {
	adder := *j.copier
	adder.keepExisting = true
	return adder.tree(filepath.Join(j.Dir, lfs.DirName), filepath.Join(j.stage, lfs.DirName), func(name string) bool { return name == "incoming" })
}

func (j *job) copyRepositories(ctx context.Context) error {
	live, err := j.Store.List(ctx)
	if err != nil {
		return err
	}
	removed, err := j.Catalog.List(ctx, catalog.Removed)
	if err != nil {
		return err
	}
	entries := slices.Concat(live, removed)
	for i, e := range entries {
		if err := j.copyOnce(ctx, e); err != nil {
			return err
		}
		j.progress(i+1, len(entries))
	}
	return nil
}

// copyOnce fails only if the whole backup must.
func (j *job) copyOnce(ctx context.Context, e catalog.Entry) error {
	a := attempt{entry: e, dir: disk.Layout(j.Dir).DirOf(e)}
	if _, done := j.tried[a.dir]; done {
		return nil
	}
	dest := disk.Layout(j.stage).DirOf(e)
	if target, broken := disk.BrokenLink(a.dir); broken { // a removed link, which holds nothing else
		a.link = true
		a.err = errors.Join(os.MkdirAll(filepath.Dir(dest), 0o777), os.Symlink(target, dest))
	} else if a.identity, a.err = os.Stat(a.dir); a.err == nil {
		a.err = j.copyRepository(ctx, a.dir, dest)
	}
	j.tried[a.dir] = a
	if a.err == nil {
		return nil
	}
	return errors.Join(ctx.Err(), fatal(a.err, j.stage), os.RemoveAll(dest))
}

// fatal returns err if the fault lies with the backup's own disk, and not with one repository.
func fatal(err error, stage string) error {
	if failure, ok := errors.AsType[*fs.PathError](err); ok && strings.HasPrefix(failure.Path, stage) {
		return err
	}
	return nil
}

func (j *job) copyDatabase(ctx context.Context) error {
	path := filepath.Join(j.stage, database.FileName)
	if err := os.WriteFile(path, nil, 0o600); err != nil {
		return err
	}
	_, err := j.DB.ExecContext(ctx, `VACUUM INTO $1`, path)
	return err
}

// dropMoved forgets the repositories that have moved since they were listed, so that the next round finds them.
func (j *job) dropMoved() (moved bool, err error) {
	for dir, a := range j.tried {
		if a.stillThere() {
			continue
		}
		moved = true
		delete(j.tried, dir)
		err = errors.Join(err, os.RemoveAll(disk.Layout(j.stage).DirOf(a.entry)))
	}
	return moved, err
}
