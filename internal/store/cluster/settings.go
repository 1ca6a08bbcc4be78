package cluster

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/gates/hooks"
	"packd/internal/git/repo"
	"packd/internal/records/catalog"
	"packd/internal/store"
	"packd/internal/store/cluster/ledger"
)

const configFile ledger.SettingName = "config"

// settingRoots are the files and directories of a repository that the ledger holds.
var settingRoots = []string{"config", "description", "shallow", "hooks", "info/attributes", "info/grafts"}

// refStorage matches the line that would ask for reftables. A cache always keeps its refs in files.
var refStorage = regexp.MustCompile(`(?im)^[ \t]*refstorage[ \t]*=.*\n?`)

func isSetting(name ledger.SettingName) bool {
	for _, root := range settingRoots {
		if root == "hooks" && strings.HasPrefix(string(name), "hooks/") || root != "hooks" && string(name) == root {
			return fs.ValidPath(string(name))
		}
	}
	return false
}

// readSettings follows symbolic links, since another node would not have what they lead to.
func readSettings(dir string) (ledger.Settings, error) {
	settings := ledger.Settings{}
	for _, root := range settingRoots {
		if err := readSettingTree(dir, root, settings); err != nil {
			return nil, err
		}
	}
	return settings, nil
}

func readSettingTree(dir, name string, into ledger.Settings) error {
	full := filepath.Join(dir, name)
	info, err := os.Stat(full)
	if errors.Is(err, fs.ErrNotExist) || strings.HasSuffix(name, ".sample") {
		return nil
	} else if err != nil {
		return err
	}
	if !info.IsDir() {
		content, err := os.ReadFile(full)
		into[ledger.SettingName(name)] = ledger.Setting{Content: string(content), Executable: info.Mode()&0o100 != 0}
		return err
	}
	entries, err := os.ReadDir(full)
	for _, entry := range entries {
		err = errors.Join(err, readSettingTree(dir, path.Join(name, entry.Name()), into))
	}
	return err
}

// writeSettings makes a directory's settings those given, but for the shallow file.
func writeSettings(dir string, wanted ledger.Settings) error {
	present, err := readSettings(dir)
	if err != nil {
		return err
	}
	for name, file := range wanted {
		if !isSetting(name) {
			return fmt.Errorf("the cluster has a setting %q, which this packd does not know: run a newer one", name)
		}
		if name == configFile {
			file.Content = refStorage.ReplaceAllString(file.Content, "")
		}
		if old, ok := present[name]; name != shallowFile && (!ok || old != file) {
			if err := writeSetting(filepath.Join(dir, string(name)), file); err != nil {
				return err
			}
		}
	}
	for name := range present {
		if _, keep := wanted[name]; !keep && name != shallowFile {
			if err := os.Remove(filepath.Join(dir, string(name))); err != nil {
				return err
			}
		}
	}
	return nil
}

func writeSetting(path string, file ledger.Setting) error {
	if err := os.MkdirAll(filepath.Dir(path), 0o777); err != nil {
		return err
	}
	if !file.Executable {
		return durable.Replace(durable.OS{}, path, []byte(file.Content), 0o666)
	}
	// A child forked meanwhile would keep the file open for writing, and so keep it from being run.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	return durable.Replace(durable.OS{}, path, []byte(file.Content), 0o777)
}

// Settings returns a repository's configuration, hooks and the like.
func (n *Node) Settings(ctx context.Context, id ident.RepoID) (ledger.Settings, error) {
	state, err := n.ledger.Read(ctx, id, 0)
	if err != nil {
		return nil, fmt.Errorf("read the configuration files and hooks: %w", err)
	}
	return state.Settings, nil
}

// OwnHooks implements store.Store.
func (n *Node) OwnHooks(ctx context.Context) (all []store.RepoHooks, err error) {
	files, err := n.ledger.Hooks(ctx)
	if err != nil {
		return nil, fmt.Errorf("read the repositories' hooks: %w", err)
	}
	entries, err := n.catalog.List(ctx, catalog.Live)
	for _, e := range entries {
		if own := hooks.OwnIn(files[e.ID]); len(own) > 0 {
			all = append(all, store.RepoHooks{Path: e.Path, Hooks: own})
		}
	}
	return all, err
}

// ChangeSetting stores one of a repository's files for all nodes, or removes it if file is nil.
func (n *Node) ChangeSetting(ctx context.Context, id ident.RepoID, name ledger.SettingName, file *ledger.Setting) error {
	if !isSetting(name) || name == shallowFile || strings.HasSuffix(string(name), ".sample") {
		return fmt.Errorf("%q is not a file that can be set: name config, description, hooks/NAME, info/attributes or info/grafts", name)
	}
	tx, err := n.ledger.Lock(ctx, id, nil, nil)
	if err != nil {
		return fmt.Errorf("lock the repository to change %s: %w", name, err)
	}
	defer tx.Close()
	state, err := tx.Read(ctx, 0)
	if err != nil {
		return fmt.Errorf("read the repository to change %s: %w", name, err)
	}
	switch _, exists := state.Settings[name]; {
	case file != nil:
		state.Settings[name] = *file
		tx.PutSetting(name, *file)
	case name == configFile:
		return errors.New("a repository cannot be without its config")
	case !exists:
		return fmt.Errorf("there is no file %s", name)
	default:
		delete(state.Settings, name)
		tx.RemoveSetting(name)
	}
	if err := n.trySettings(state); err != nil {
		return fmt.Errorf("%s was not changed, since the repository would not work: %w", name, err)
	}
	if err := tx.Commit(ctx); err != nil {
		return fmt.Errorf("commit the change of %s: %w", name, err)
	}
	return nil
}

// trySettings opens an empty repository that has them.
func (n *Node) trySettings(state *ledger.State) error {
	scratch, err := n.cache.scratch()
	if err != nil {
		return err
	}
	defer scratch.Close()
	dir := scratch.Dir
	if err := errors.Join(repo.Init(dir, state.Format, n.options), writeSettings(dir, state.Settings)); err != nil {
		return err
	}
	opened, err := repo.Open(dir, n.options)
	if err != nil {
		return err
	}
	defer opened.Close()
	if opened.Format() != state.Format {
		return fmt.Errorf("its objects are %s, and the config says %s", state.Format, opened.Format())
	}
	view, err := opened.Snapshot()
	if err == nil {
		view.Close()
	}
	return err
}
