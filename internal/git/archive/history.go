package archive

import (
	"context"
	"errors"
	"io"
	"strings"
	"sync"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/archive/pretty"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/git/revision"
)

const (
	replacePrefix = "refs/replace/"
	maxReplaced   = 5 // the longest chain of replacements, as in Git
)

// history is a snapshot as archives see it: through the reader's refs, with any replacements applied.
type history struct {
	*repo.Snapshot
	names        revision.Resolver
	replacements map[object.ID]object.ID
}

// replacements reads the replace refs.
func replacements(view *repo.Snapshot) map[object.ID]object.ID {
	if use, err := view.Config.Bool("core.usereplacerefs", true); !use || err != nil {
		return nil
	}
	found := map[object.ID]object.ID{}
	for ref := range view.Refs.All(replacePrefix) {
		if id, err := view.Format().Parse(strings.TrimPrefix(string(ref.Name), replacePrefix)); err == nil {
			found[id] = ref.ID
		}
	}
	return found
}

func (h history) replaced(id object.ID) object.ID {
	for range maxReplaced {
		next, ok := h.replacements[id]
		if !ok {
			break
		}
		id = next
	}
	return id
}

func (h history) Stat(id object.ID) (object.Type, int64, error) {
	return h.Snapshot.Stat(h.replaced(id))
}

func (h history) Read(id object.ID) (object.Type, []byte, error) {
	return h.Snapshot.Read(h.replaced(id))
}

func (h history) Stream(id object.ID) (object.Type, int64, io.ReadCloser, error) {
	return h.Snapshot.Stream(h.replaced(id))
}

func (h history) formatter(ctx context.Context, id object.ID, commit *object.Commit) *pretty.Formatter {
	return &pretty.Formatter{
		History: h, ID: id, Commit: commit, MaxSize: int(h.Repo().Limits().MetadataSize),
		Refs:    sync.OnceValues(func() ([]pretty.Ref, error) { return h.visibleRefs(ctx) }),
		Mailmap: sync.OnceValue(h.mailmap),
	}
}

func (h history) visibleRefs(ctx context.Context) (visible []pretty.Ref, err error) {
	const refMemory = 512 // in both lists, with room to grow
	memory := throttle.NewReservation(ctx)
	var all []refs.Ref
	for ref := range h.Refs.All("refs/") {
		if err := errors.Join(memory.Add(ctx, refMemory+limits.Bytes(len(ref.Name))), throttle.Yield(ctx)); err != nil {
			return nil, err
		}
		all = append(all, ref)
	}
	if head, ok := h.Refs.Get(refs.Head); ok && !head.ID.IsZero() {
		all = append(all, head)
	}
	for _, ref := range all {
		if !h.names.Scope.Visible(ref.Name) {
			continue
		}
		if err := throttle.Yield(ctx); err != nil {
			return nil, err
		}
		next := pretty.Ref{Name: string(ref.Name), ID: ref.ID}
		if next.Peeled, err = h.PeelRef(ref); err != nil {
			return nil, err
		}
		if next.Peeled.IsZero() {
			next.Peeled = ref.ID
		}
		if h.names.Scope.Visible(ref.Target) {
			next.Target = string(ref.Target)
		}
		visible = append(visible, next)
	}
	return visible, nil
}

// mailmap is HEAD's, as in a bare repository. One that cannot be read maps nobody.
func (h history) mailmap() []byte {
	head, _ := h.names.Ref(string(refs.Head))
	commit, err := object.ReadCommit(h, head.ID)
	if err != nil {
		return nil
	}
	found, err := object.Lookup(h, commit.Tree, ".mailmap")
	if err != nil {
		return nil
	}
	file, err := blobContent(h, found.ID)
	if err != nil {
		return nil
	}
	data, _ := file.load("the mailmap", streamAbove)
	return data
}
