package repo

import (
	"fmt"
	"path/filepath"
	"strings"

	"packd/internal/base/durable"
	"packd/internal/git/gitconfig"
	"packd/internal/git/object"
)

// extensions lists those that are understood, and whether they need format version 1.
var extensions = map[string]bool{
	"noop": false, "preciousobjects": false, "partialclone": false, "worktreeconfig": false,
	"noop-v1": true, "objectformat": true, "refstorage": true, "relativeworktrees": true, "submodulepathconfig": true,
}

// checkFormat refuses a repository that asks for something we do not know.
func checkFormat(config *gitconfig.Config) (format object.Format, err error) {
	var (
		version int64
		named   []gitconfig.Entry
	)
	for _, entry := range config.Entries() {
		switch {
		case entry.Origin != gitconfig.Repository || entry.Included:
		case entry.Key == "core.repositoryformatversion":
			if version, err = entry.Int(); err != nil {
				return format, err
			}
		case strings.HasPrefix(entry.Key, "extensions."):
			named = append(named, entry)
		}
	}
	if version > 1 {
		return format, fmt.Errorf("repository format version %d is not supported: expected 0 or 1", version)
	}
	for _, entry := range named {
		name := strings.TrimPrefix(entry.Key, "extensions.")
		switch needsOne, known := extensions[name]; {
		case !known && version == 1:
			return format, fmt.Errorf("unknown repository extension %q", name)
		case needsOne && version < 1:
			return format, fmt.Errorf("repository extension %q needs core.repositoryFormatVersion 1", name)
		case name == "objectformat":
			if format, err = object.ParseFormat(entry.Value); err != nil {
				return format, err
			}
		}
	}
	return format, nil
}

// Init makes a bare repository in dir, durably. Its HEAD is the unborn branch main.
func Init(dir string, format object.Format, options Options) error {
	if err := initBare(options.withDefaults().FS, dir, format); err != nil {
		return fmt.Errorf("initialize a repository in %s: %w", dir, err)
	}
	return nil
}

func initBare(fsys durable.FS, dir string, format object.Format) error {
	if err := durable.MkdirAll(fsys, dir, 0o777); err != nil {
		return err
	}
	for _, sub := range []string{"objects", "objects/info", "objects/pack", "refs", "refs/heads", "refs/tags"} {
		if err := fsys.Mkdir(filepath.Join(dir, sub), 0o777); err != nil {
			return err
		}
	}
	config := "[core]\n\trepositoryformatversion = 0\n\tfilemode = true\n\tbare = true\n"
	if format != object.SHA1 {
		config = strings.Replace(config, "= 0", "= 1", 1) + "[extensions]\n\tobjectformat = " + format.String() + "\n"
	}
	syncDir := func(sub string) func() error {
		return func() error { return fsys.SyncDir(filepath.Join(dir, sub)) }
	}
	if err := durable.WriteNew(fsys, filepath.Join(dir, "config"), []byte(config), 0o666); err != nil {
		return err
	}
	if err := durable.Parallel(syncDir("objects"), syncDir("refs"), syncDir("")); err != nil {
		return err
	}
	// HEAD comes last, since it is what makes the directory a repository.
	return durable.Replace(fsys, filepath.Join(dir, "HEAD"), []byte("ref: refs/heads/main\n"), 0o666)
}
