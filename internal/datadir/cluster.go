package datadir

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/store/cluster"
	"packd/internal/store/cluster/ledger"
)

// Cluster is a data directory that is a cluster's node, with the operations that only such a one has.
type Cluster struct {
	*Dir
	node *cluster.Node
}

// Cluster fails on a single machine.
func (d *Dir) Cluster() (Cluster, error) {
	node, ok := d.Store.(*cluster.Node)
	if !ok {
		return Cluster{}, fmt.Errorf("%s has no [cluster] table", d.Config.Source().Path)
	}
	return Cluster{d, node}, nil
}

// FileName names a file that all nodes share, such as "hooks/update".
type FileName = ledger.SettingName

// File describes such a file.
type File struct {
	Name FileName `json:"name"`
	Size int      `json:"size"`
}

// ErrNoFile reports a shared file that is not there.
var ErrNoFile = errors.New("there is no file")

// owner is a repository or, for an empty path, the whole server.
func (c Cluster) owner(ctx context.Context, path ident.Repo) (ident.RepoID, error) {
	if path == "" {
		return ledger.Everywhere, nil
	}
	e, err := c.find(ctx, path)
	return e.ID, err
}

func (c Cluster) settings(ctx context.Context, path ident.Repo) (ledger.Settings, error) {
	owner, err := c.owner(ctx, path)
	if err != nil {
		return nil, err
	}
	return c.node.Settings(ctx, owner)
}

// Files lists a repository's shared files, or for an empty path the server-wide hooks.
func (c Cluster) Files(ctx context.Context, path ident.Repo) (files []File, err error) {
	settings, err := c.settings(ctx, path)
	for _, name := range slices.Sorted(maps.Keys(settings)) {
		files = append(files, File{name, len(settings[name].Content)})
	}
	return files, err
}

// ReadFile returns one of those files.
func (c Cluster) ReadFile(ctx context.Context, path ident.Repo, name FileName) ([]byte, error) {
	settings, err := c.settings(ctx, path)
	file, ok := settings[name]
	if !ok {
		return nil, cmp.Or(err, fmt.Errorf("%w %s", ErrNoFile, name))
	}
	return []byte(file.Content), nil
}

// WriteFile stores one of those files. A hook is stored as executable.
func (c Cluster) WriteFile(ctx context.Context, path ident.Repo, name FileName, content []byte) error {
	return c.changeFile(ctx, path, name, &ledger.Setting{Content: string(content), Executable: isHook(name)})
}

// RemoveFile deletes one of those files.
func (c Cluster) RemoveFile(ctx context.Context, path ident.Repo, name FileName) error {
	return c.changeFile(ctx, path, name, nil)
}

// ErrNotServerWide reports a file that only a repository can have.
var ErrNotServerWide = errors.New("only hooks/NAME can be server-wide")

func (c Cluster) changeFile(ctx context.Context, path ident.Repo, name FileName, file *ledger.Setting) error {
	if path == "" && !isHook(name) {
		return ErrNotServerWide
	}
	owner, err := c.owner(ctx, path)
	if err != nil {
		return err
	}
	return c.node.ChangeSetting(ctx, owner, name, file)
}

func isHook(name FileName) bool { return strings.HasPrefix(string(name), "hooks/") }
