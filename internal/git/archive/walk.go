package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"packd/internal/base/display"
	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/archive/attributes"
	"packd/internal/git/archive/pathspec"
	"packd/internal/git/object"
)

// maxAttributes bounds the attribute files along one path, since their parsed form is much larger.
const maxAttributes = 4 * limits.MiB

// entry is one member of an archive. The path of a directory or submodule ends in a slash.
type entry struct {
	path    string
	mode    object.Mode
	id      object.ID
	content content
}

func newEntry(dir string, e object.Entry) entry {
	if e.Mode.Type() == object.TypeBlob {
		return entry{path: dir + string(e.Name), mode: e.Mode.Canonical(), id: e.ID}
	}
	return entry{path: dir + string(e.Name) + "/", mode: e.Mode.Canonical(), id: e.ID}
}

// container is a file format.
type container interface {
	add(entry) error
	finish() error
}

// walker puts the selected files of a tree into a container.
type walker struct {
	*Archive
	out         container
	progress    io.Writer // nil: none
	pending     []entry   // directories, which appear only once something in them does
	total       limits.Bytes
	entryMemory limits.Bytes // what the container keeps of each entry, beside its name; zero if nothing
}

func (w *walker) run(ctx context.Context) error {
	if prefix := w.request.Prefix; strings.HasSuffix(prefix, "/") {
		if err := w.emit(ctx, entry{path: strings.TrimRight(prefix, "/") + "/", mode: object.ModeTree, id: w.tree}); err != nil {
			return err
		}
	}
	if err := w.directory(ctx, entry{id: w.tree}, attributes.Stack{}, maxAttributes); err != nil {
		return err
	}
	return w.out.finish()
}

func (w *walker) directory(ctx context.Context, dir entry, stack attributes.Stack, remaining limits.Bytes) error {
	tree, err := object.ReadTree(w.objects, dir.id)
	if err != nil {
		return err
	}
	rules, err := w.attributesFile(ctx, tree, remaining)
	if err != nil {
		return fmt.Errorf("%q: %w", dir.path+".gitattributes", err)
	}
	if len(rules) > 0 {
		memory, err := throttle.Reserve(ctx, attributes.Memory(rules))
		if err != nil {
			return err
		}
		defer memory.Release()
	}
	if dir.path == "" {
		stack = attributes.Root(w.budget, w.settings.userAttributes, rules, w.settings.infoAttributes)
	} else {
		stack = stack.Enter(dir.path, rules)
	}
	for raw, err := range tree.Entries() {
		if err = errors.Join(err, throttle.Yield(ctx)); err != nil {
			return err
		}
		w.budget.AddPath()
		switch e := newEntry(dir.path, raw); {
		case e.mode != object.ModeTree && w.paths.Selects(e.path):
			err = w.file(ctx, e, stack.Of(e.path))
		case e.mode == object.ModeTree && w.paths.MaySelectBelow(e.path) && stack.Of(e.path)["export-ignore"] != attributes.Set:
			above := len(w.pending)
			w.pending = append(w.pending, e)
			err = w.directory(ctx, e, stack, remaining-limits.Bytes(len(rules)))
			w.pending = w.pending[:min(above, len(w.pending))]
		}
		if err = cmp.Or(err, w.budget.Err()); err != nil {
			return err
		}
	}
	return nil
}

func (w *walker) attributesFile(ctx context.Context, tree object.Tree, remaining limits.Bytes) ([]byte, error) {
	e, err := tree.Find(".gitattributes")
	if err != nil && !errors.Is(err, object.ErrNoEntry) {
		return nil, err
	}
	if e.Mode.Type() != object.TypeBlob || w.request.noTreeAttributes {
		return nil, nil
	}
	file, err := w.open(ctx, e.ID)
	if err != nil {
		return nil, err
	}
	if limits.Bytes(file.size) > remaining {
		return nil, contentError{fmt.Errorf("the attribute files along one path may hold %s in all", maxAttributes)}
	}
	if err := w.fileMemory.Grow(ctx, 2*limits.Bytes(file.size)); err != nil {
		return nil, err
	}
	return file.load("the file", remaining)
}

func (w *walker) file(ctx context.Context, e entry, attrs attributes.Values) (err error) {
	if err := w.budget.Err(); err != nil { // the attributes are then incomplete
		return err
	}
	for _, dir := range w.pending { // even if the file is then ignored, as in Git
		dir.path = w.request.Prefix + dir.path
		if err := w.emit(ctx, dir); err != nil {
			return err
		}
	}
	w.pending = w.pending[:0]
	if attrs["export-ignore"] == attributes.Set {
		return nil
	}
	if e.mode != object.ModeSubmodule {
		if e.content, err = w.open(ctx, e.id); err != nil {
			return fmt.Errorf("%q: %w", e.path, err)
		}
	}
	switch {
	case e.mode == object.ModeFile || e.mode == object.ModeExecutable:
		e.content, err = w.convert(ctx, e, attrs)
	case e.content.size > streamAbove:
		err = contentError{fmt.Errorf("the symbolic link %q has a target of %s", e.path, limits.Bytes(e.content.size))}
	}
	if err != nil {
		return err
	}
	e.path = w.request.Prefix + e.path
	return w.emit(ctx, e)
}

// open reserves the memory to write a blob.
func (w *walker) open(ctx context.Context, id object.ID) (content, error) {
	if err := w.fileMemory.Grow(ctx, streamAbove); err != nil {
		return content{}, err
	}
	file, err := blobContent(w.objects, id)
	if err != nil || file.size <= streamAbove {
		return file, err
	}
	return file.yielding(ctx), w.fileMemory.Grow(ctx, throttle.Pageable(ctx, w.store.StreamMemory(id)))
}

func (w *walker) emit(ctx context.Context, e entry) error {
	if w.entryMemory > 0 {
		if err := w.memory.Add(ctx, w.entryMemory+limits.Bytes(len(e.path))); err != nil {
			return err
		}
	}
	w.total += limits.Bytes(e.content.size) + limits.Bytes(len(e.path))
	if w.total > w.limits.InflatedSize {
		return limits.Exceeded("inflated_size", "the content of the archive", w.limits.InflatedSize)
	}
	if w.progress != nil {
		if _, err := fmt.Fprintln(w.progress, display.Safe(e.path)); err != nil {
			return err
		}
	}
	return w.out.add(e)
}

// anySelected reports whether paths selects anything in a directory.
func (a *Archive) anySelected(ctx context.Context, dir entry, paths pathspec.Set) (bool, error) {
	tree, err := object.ReadTree(a.objects, dir.id)
	if err != nil {
		return false, err
	}
	for raw, err := range tree.Entries() {
		if err = errors.Join(err, throttle.Yield(ctx)); err != nil {
			return false, err
		}
		e := newEntry(dir.path, raw)
		a.budget.AddPath()
		found := paths.Selects(e.path)
		if !found && e.mode == object.ModeTree && paths.MaySelectBelow(e.path) {
			found, err = a.anySelected(ctx, e, paths)
		}
		if err = cmp.Or(err, a.budget.Err()); found || err != nil {
			return found, err
		}
	}
	return false, nil
}
