package disk

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"packd/internal/base/durable"
	"packd/internal/base/filestamp"
	"packd/internal/base/ident"
	"packd/internal/git/gitconfig"
)

// idKey is the setting that holds a repository's id. A directory that symbolic links give several
// paths is several repositories, and has the id of each.
const idKey = "packd.id"

const (
	maxCachedConfigs = 100_000
	parallelWrites   = 16
	configLockWait   = 200 * time.Millisecond
	// A program that writes a config in place is done within quickWrite, as a rule, and surely within slowWrite.
	quickWrite = 100 * time.Millisecond
	slowWrite  = time.Minute
)

var errBeingWritten = errors.New("another program is writing its config")

type cachedIDs struct {
	stamp filestamp.Stamp
	ids   []ident.RepoID
}

func idsIn(config *gitconfig.Config) (ids []ident.RepoID) {
	for _, entry := range config.Entries() {
		if entry.Key != idKey || entry.Included {
			continue
		}
		if id, ok := ident.ParseRepoID(entry.Value); ok {
			ids = append(ids, id)
		}
	}
	return ids
}

// readIDs returns the ids in a directory's config. It costs one stat while that is unchanged.
func (s *Store) readIDs(dir string) ([]ident.RepoID, error) {
	path := dir + "/config"
	stamp, err := filestamp.Take(path)
	if err != nil || !stamp.Exists() {
		return nil, err
	}
	if cached, ok := s.configs.Get(dir); ok && cached.stamp.Matches(stamp) {
		return cached.ids, nil
	}
	content, err := os.ReadFile(path)
	if filestamp.IsAbsent(err) {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	config, err := gitconfig.Parse(content)
	if err != nil {
		return nil, err
	}
	ids := idsIn(config)
	s.configs.Add(dir, cachedIDs{stamp, ids}, 1)
	return ids, nil
}

// configAge is the time since a directory's config was written or, if it is missing, may have been moved aside.
func configAge(dir string) time.Duration {
	for _, path := range []string{dir + "/config", dir} {
		if info, err := os.Stat(path); err == nil {
			return time.Since(info.ModTime()).Abs()
		}
	}
	return slowWrite
}

func awaitConfig(dir string) { time.Sleep(quickWrite - configAge(dir)) }

// configUnfinished reports a config that was written lately, and lacks what Git puts first.
func configUnfinished(dir string) bool {
	content, _ := os.ReadFile(dir + "/config") // one that is missing is unfinished too
	return !bytes.Contains(bytes.ToLower(content), []byte("repositoryformatversion")) && configAge(dir) < slowWrite
}

// SetID gives the repository in dir an id, in place of any other.
func SetID(fsys durable.FS, dir string, id ident.RepoID) error { return writeIDs(fsys, dir, false, id) }

// setIDs is writeIDs for a directory that others may be writing to.
func (s *Store) setIDs(dir string, keepOthers bool, ids ...ident.RepoID) error {
	if configUnfinished(dir) {
		return errBeingWritten
	}
	return writeIDs(s.fs, dir, keepOthers, ids...)
}

// writeIDs replaces a directory's config durably. It takes no config.lock, which a kill would leave
// in Git's way; it waits for Git's, and gives up if the file changes meanwhile.
func writeIDs(fsys durable.FS, dir string, keepOthers bool, ids ...ident.RepoID) error {
	path, temp := dir+"/config", dir+"/packd-config.tmp"
	info, err := os.Lstat(path) // a missing one may be on its way in or out
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return errors.New("its config is a link, which others may share")
	}
	before, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	after, err := withIDs(before, keepOthers, ids)
	if err != nil {
		return err
	}
	_ = fsys.Remove(temp) // a kill may have left it
	if err := durable.WriteNew(fsys, temp, after, info.Mode().Perm()); err != nil {
		return err
	}
	if owner, ok := info.Sys().(*syscall.Stat_t); ok {
		_ = os.Chown(temp, int(owner.Uid), int(owner.Gid)) // only root can, and only root needs to
	}
	err = errors.Join(os.Chmod(temp, info.Mode().Perm()), requireUnchanged(path, before))
	if err == nil {
		err = fsys.Rename(temp, path)
	}
	if err != nil {
		return errors.Join(err, fsys.Remove(temp))
	}
	return fsys.SyncDir(dir)
}

func requireUnchanged(path string, before []byte) error {
	// A lock that outlasts the wait is one that a killed Git left.
	for deadline := time.Now().Add(configLockWait); exists(path+".lock") && time.Now().Before(deadline); {
		time.Sleep(configLockWait / 100)
	}
	now, err := os.ReadFile(path)
	if err == nil && !bytes.Equal(now, before) {
		return errBeingWritten
	}
	return err
}

// withIDs edits the text of a config, and checks that nothing else has changed.
func withIDs(text []byte, keepOthers bool, ids []ident.RepoID) ([]byte, error) {
	before, err := gitconfig.Parse(text)
	if err != nil {
		return nil, err
	}
	edited, want := slices.Clone(text), slices.Concat(idsIn(before), ids)
	if !keepOthers {
		want = ids
		for _, id := range idsIn(before) {
			line := regexp.MustCompile(`(?im)(^\[packd\]\r?\n)?^[ \t]*id[ \t]*=[ \t]*"?` + string(id) + `.*\n?`)
			edited = line.ReplaceAllFunc(edited, func(match []byte) []byte { return sectionIfNeeded(match, before) })
		}
	}
	if len(edited) > 0 && edited[len(edited)-1] != '\n' {
		edited = append(edited, '\n')
	}
	edited = append(edited, "[packd]\n"...)
	for _, id := range ids {
		edited = fmt.Appendf(edited, "\tid = %s\n", id)
	}
	after, err := gitconfig.Parse(edited)
	if err != nil || !slices.Equal(idsIn(after), want) || !slices.Equal(otherEntries(after), otherEntries(before)) {
		return nil, fmt.Errorf("%s cannot be set in its config without changing other settings", idKey)
	}
	return edited, nil
}

// sectionIfNeeded keeps the [packd] line of a match if other settings may stand under it.
func sectionIfNeeded(match []byte, config *gitconfig.Config) []byte {
	settings := slices.DeleteFunc(slices.Clone(config.Entries()), func(e gitconfig.Entry) bool { return !strings.HasPrefix(e.Key, "packd.") })
	if match[0] == '[' && len(settings) > 1 {
		return []byte("[packd]\n")
	}
	return nil
}

func otherEntries(config *gitconfig.Config) []gitconfig.Entry {
	return slices.DeleteFunc(slices.Clone(config.Entries()), func(e gitconfig.Entry) bool { return e.Key == idKey })
}

// writeMissingIDs ties the repositories that are known by path alone to their ids. Those of format
// version 1 start so, and those that cannot be written stay so.
func (s *Store) writeMissingIDs(ctx context.Context) error {
	if entries, err := s.catalog.ListByPath(ctx); len(entries) == 0 {
		return err
	}
	return s.locked(ctx, func(ctx context.Context) error {
		entries, err := s.catalog.ListByPath(ctx)
		if err != nil {
			return err
		}
		byDir := map[string][]ident.RepoID{}
		for _, e := range entries {
			if dir, err := filepath.EvalSymlinks(s.Dir(e.Path)); err == nil {
				byDir[dir] = append(byDir[dir], e.ID)
			}
		}
		var mu sync.Mutex
		var written []ident.RepoID
		var group errgroup.Group
		group.SetLimit(parallelWrites)
		for dir, ids := range byDir {
			group.Go(func() error {
				if s.addIDs(dir, ids) {
					mu.Lock()
					defer mu.Unlock()
					written = append(written, ids...)
				}
				return nil
			})
		}
		if err := group.Wait(); err != nil || len(written) == 0 {
			return err
		}
		return s.catalog.ClearByPath(ctx, written...)
	})
}

// addIDs reports whether the directory now has the ids. One that has others is left to register.
func (s *Store) addIDs(dir string, ids []ident.RepoID) bool {
	present, err := s.readIDs(dir)
	if err != nil || len(present) > 0 {
		return !slices.ContainsFunc(ids, func(id ident.RepoID) bool { return !slices.Contains(present, id) })
	}
	return s.setIDs(dir, true, ids...) == nil
}
