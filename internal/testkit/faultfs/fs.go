// Package faultfs is a durable.FS for tests. It works on real files, can fail any step, and keeps a
// model of what has been synced, from which it shows what a kill or a power cut would leave.
package faultfs

import (
	"fmt"
	"io"
	"io/fs"
	"math"
	"path/filepath"
	"strings"
	"sync"
	"syscall"

	"packd/internal/base/durable"
)

// FS watches the changes below one directory. Syncs are only modelled, so they take no time.
type FS struct {
	real durable.OS
	root string

	mu         sync.Mutex
	tree       *node
	steps      int
	fault      Fault
	failedStep string
	before     func(step string) // called under mu
}

// Fault makes one step fail.
type Fault struct {
	Step    int           // counted from 1; zero is no fault
	Errno   syscall.Errno // ENOSPC does not fail removals and truncation, which need no room
	Lasting bool          // later steps fail too
}

// New takes what is in root as synced.
func New(root string, fault Fault) (*FS, error) {
	tree, err := readTree(root)
	return &FS{root: root, tree: tree, fault: fault}, err
}

// ClearFault ends the fault.
func (f *FS) ClearFault() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.fault = Fault{}
}

// FailedStep names the first step that was made to fail; it is empty if none was.
func (f *FS) FailedStep() string {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.failedStep
}

// step runs one operation, unless it is to fail.
func (f *FS) step(op, path string, run func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.steps++
	name := fmt.Sprintf("step %d (%s %s)", f.steps, op, strings.TrimPrefix(path, f.root+"/"))
	if f.before != nil {
		f.before(name)
	}
	due := f.steps == f.fault.Step || f.fault.Lasting && f.steps > f.fault.Step
	if !due || f.fault.Errno == syscall.ENOSPC && (op == "remove" || op == "truncate") {
		return run()
	}
	if f.failedStep == "" {
		f.failedStep = name
	}
	return &fs.PathError{Op: op, Path: path, Err: f.fault.Errno}
}

// find returns the model of path. It panics on a path that was not made through the FS.
func (f *FS) find(path string) *node {
	relative, err := filepath.Rel(f.root, path)
	if err != nil || !filepath.IsLocal(relative) {
		panic("faultfs: " + path + " is outside " + f.root)
	}
	n := f.tree
	for name := range strings.SplitSeq(relative, "/") {
		if name == "." {
			continue
		}
		if n = n.entries[name]; n == nil {
			panic("faultfs: " + path + " was not made through durable.FS")
		}
	}
	return n
}

func (f *FS) split(path string) (dir *node, name string) {
	path = filepath.Clean(path)
	return f.find(filepath.Dir(path)), filepath.Base(path)
}

// setEntry points path at n, or removes it if n is nil, provided that the real operation succeeded.
func (f *FS) setEntry(path string, n *node, err error) error {
	if err == nil {
		dir, name := f.split(path)
		dir.change(edit{name: n})
	}
	return err
}

// Create implements durable.FS.
func (f *FS) Create(path string, perm fs.FileMode) (durable.File, error) {
	return f.open("create", path, perm, f.real.Create)
}

// Append implements durable.FS.
func (f *FS) Append(path string, perm fs.FileMode) (durable.File, error) {
	return f.open("append", path, perm, f.real.Append)
}

func (f *FS) open(op, path string, perm fs.FileMode, open func(string, fs.FileMode) (durable.File, error)) (opened durable.File, err error) {
	err = f.step(op, path, func() error {
		real, err := open(path, perm)
		if err != nil {
			return err
		}
		dir, name := f.split(path)
		if dir.entries[name] == nil {
			dir.change(edit{name: &node{mode: perm}})
		}
		opened = &file{real, f, dir.entries[name]}
		return nil
	})
	return opened, err
}

// Mkdir implements durable.FS.
func (f *FS) Mkdir(path string, perm fs.FileMode) error {
	return f.step("mkdir", path, func() error { return f.setEntry(path, newDir(), f.real.Mkdir(path, perm)) })
}

// Link implements durable.FS.
func (f *FS) Link(existing, path string) error {
	return f.step("link", path, func() error {
		if err := f.real.Link(existing, path); err != nil {
			return err
		}
		return f.setEntry(path, f.find(existing), nil)
	})
}

// Rename implements durable.FS. Between two directories, either half may survive a power cut alone.
func (f *FS) Rename(from, to string) error {
	return f.step("rename", to, func() error {
		if err := f.real.Rename(from, to); err != nil {
			return err
		}
		moved := f.find(from)
		source, oldName := f.split(from)
		target, newName := f.split(to)
		if source == target {
			target.change(edit{oldName: nil, newName: moved})
		} else {
			source.change(edit{oldName: nil})
			target.change(edit{newName: moved})
		}
		return nil
	})
}

// Remove implements durable.FS.
func (f *FS) Remove(path string) error {
	return f.step("remove", path, func() error { return f.setEntry(path, nil, f.real.Remove(path)) })
}

// RemoveAll implements durable.FS, with a step for each file.
func (f *FS) RemoveAll(path string) error {
	var paths []string
	err := filepath.WalkDir(path, func(path string, _ fs.DirEntry, err error) error {
		if err == nil {
			paths = append(paths, path)
		}
		return nil //nolint:nilerr // what is gone needs no removing
	})
	for i := len(paths) - 1; i >= 0 && err == nil; i-- {
		err = f.Remove(paths[i])
	}
	return err
}

// SyncDir implements durable.FS.
func (f *FS) SyncDir(path string) error {
	return f.step("sync", path, func() error {
		if err := syscall.Access(path, 0); err != nil {
			return &fs.PathError{Op: "open", Path: path, Err: err}
		}
		f.find(path).sync()
		return nil
	})
}

type file struct {
	durable.File
	fs   *FS
	node *node
}

// modify runs a step that changes the content, and reads the result back into the model.
func (f *file) modify(op string, run func() error) error {
	return f.fs.step(op, f.Name(), func() error {
		if err := run(); err != nil {
			return err
		}
		content, err := io.ReadAll(io.NewSectionReader(f.File, 0, math.MaxInt64))
		f.node.content = string(content)
		return err
	})
}

func (f *file) Write(data []byte) (written int, err error) {
	err = f.modify("write", func() (err error) { written, err = f.File.Write(data); return err })
	return written, err
}

func (f *file) WriteAt(data []byte, offset int64) (written int, err error) {
	err = f.modify("write", func() (err error) { written, err = f.File.WriteAt(data, offset); return err })
	return written, err
}

func (f *file) Truncate(size int64) error {
	return f.modify("truncate", func() error { return f.File.Truncate(size) })
}

func (f *file) Sync() error {
	return f.fs.step("sync", f.Name(), func() error { f.node.sync(); return nil })
}
