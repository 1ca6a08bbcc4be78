package hooks

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"packd/internal/git/gitconfig"
)

// program is one hook: a file, or a shell command from the configuration.
type program struct {
	event   event
	path    string // absolute, or relative to the Git directory
	command string
}

// findAll returns the programs of each event in order: the server's, the configured ones, and the
// repository's file.
func (r runner) findAll(events ...event) (map[event][]program, error) {
	found := map[event][]program{}
	config := readConfigured(r.View.Config)
	// Most servers and repositories have no directory of hooks, which saves looking for each.
	hasShared := r.server != nil && r.server.Dir != "" && mayExist(r.server.Dir)
	hasOwn := mayExist(r.absolute(r.repositoryFile("")))
	for _, e := range events {
		var shared, own []program
		var err error
		if hasShared {
			if shared, err = r.serverFiles(e); err != nil {
				return nil, err
			}
		}
		configured, err := config.programs(e)
		if err != nil {
			return nil, err
		}
		if hasOwn {
			if own, err = r.executables(e, r.repositoryFile(e)); err != nil {
				return nil, err
			}
		}
		found[e] = slices.Concat(shared, configured, own)
	}
	return found, nil
}

func (r runner) serverFiles(e event) ([]program, error) {
	path := filepath.Join(r.server.Dir, string(e))
	entries, err := os.ReadDir(path + ".d")
	if err != nil && !absent(err) {
		return nil, err
	}
	paths := []string{path}
	for _, entry := range entries {
		if name := entry.Name(); !strings.HasPrefix(name, ".") && !strings.HasSuffix(name, "~") {
			paths = append(paths, filepath.Join(path+".d", name))
		}
	}
	return r.executables(e, paths...)
}

// repositoryFile is spelled as Git spells it, since hooks find the files beside them through $0.
func (r runner) repositoryFile(e event) string {
	repository := r.View.Repo()
	dir, configured := r.View.Config.Get("core.hookspath")
	switch expanded, err := gitconfig.ExpandPath(dir); {
	case configured && err == nil:
		dir = expanded
	case repository.CommonDir() == repository.Dir():
		dir = "hooks"
	default:
		dir = filepath.Join(repository.CommonDir(), "hooks")
	}
	return strings.TrimSuffix(dir, "/") + "/" + string(e)
}

// executables keeps the paths that can be run. A hook that cannot be examined is an error, since
// skipping it would let a push past it.
func (r runner) executables(e event, paths ...string) ([]program, error) {
	var programs []program
	for _, path := range paths {
		full := r.absolute(path)
		info, err := os.Stat(full)
		const mayExecute = 1
		switch {
		case absent(err):
		case err != nil:
			return nil, err
		case info.IsDir():
		case syscall.Access(full, mayExecute) == nil:
			programs = append(programs, program{event: e, path: path})
		default:
			r.warnIgnored(path, full)
		}
	}
	return programs, nil
}

func (r runner) absolute(path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(r.View.Repo().Dir(), path)
}

func mayExist(path string) bool {
	_, err := os.Stat(path)
	return !absent(err)
}

func absent(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR)
}

func (r runner) warnIgnored(path, full string) {
	if wanted, err := r.View.Config.Bool("advice.ignoredhook", true); err == nil && !wanted {
		return
	}
	if r.server != nil {
		r.server.Log.Warn("hook ignored: it is not executable", "path", full)
		return
	}
	fmt.Fprintf(r.Messages, "hint: The '%s' hook was ignored because it is not executable: run chmod +x on it.\n", path)
}

// configured holds the hook.<name>.* keys.
type configured struct {
	names    map[event][]string
	commands map[string]string
	config   *gitconfig.Config
}

func readConfigured(config *gitconfig.Config) configured {
	c := configured{names: map[event][]string{}, commands: map[string]string{}, config: config}
	for _, entry := range config.Entries() {
		key, ok := strings.CutPrefix(entry.Key, "hook.")
		if !ok {
			continue
		}
		if name, ok := strings.CutSuffix(key, ".command"); ok {
			c.commands[name] = entry.Value
		} else if name, ok := strings.CutSuffix(key, ".event"); ok {
			c.addToEvent(name, event(entry.Value))
		}
	}
	return c
}

// addToEvent moves a hook to the end of an event's list. The empty event takes it off all lists.
func (c configured) addToEvent(name string, to event) {
	for e, names := range c.names {
		if to == "" || e == to {
			c.names[e] = slices.DeleteFunc(names, func(other string) bool { return other == name })
		}
	}
	c.names[to] = append(c.names[to], name)
}

func (c configured) programs(e event) ([]program, error) {
	var programs []program
	for _, name := range c.names[e] {
		if !c.enabled(name) || !c.enabled(string(e)) {
			continue
		}
		if c.commands[name] == "" {
			return nil, fmt.Errorf("hook.%s.event is set, but hook.%[1]s.command is not", name)
		}
		programs = append(programs, program{event: e, command: c.commands[name]})
	}
	return programs, nil
}

func (c configured) enabled(name string) bool {
	enabled, err := c.config.Bool("hook."+name+".enabled", true)
	return enabled || err != nil
}

func (p program) String() string { return cmp.Or(p.path, p.command) }
