package maintain

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/reach"
)

// walkBeyond visits the stored objects that starts lead to, other than those known to be reachable.
// It follows real parents, past shallow commits too. What is missing ends a path, as it may in garbage;
// what cannot be read is an error.
func walkBeyond(ctx context.Context, objects *odb.View, reachable *reach.Selection, starts []object.ID) (object.IDSet, error) {
	visited := object.IDSet{}
	pending := slices.Clone(starts)
	for len(pending) > 0 {
		id := pending[len(pending)-1]
		pending = pending[:len(pending)-1]
		if reachable.Contains(id) || !visited.Add(id) {
			continue
		}
		named, err := namedBy(objects, id)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return nil, fmt.Errorf("read the object %s: %w", id, err)
		}
		pending = append(pending, named...)
	}
	return visited, objects.Damage()
}

// namedBy lists the objects that one names, submodules aside. A missing one names none, and nor does
// the part of one that is malformed.
func namedBy(objects *odb.View, id object.ID) (named []object.ID, err error) {
	kind, err := objects.Type(id)
	if errors.Is(err, object.ErrMissing) || err == nil && kind == object.TypeBlob {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	data, err := objects.ReadAs(id, kind)
	if err != nil {
		return nil, err
	}
	switch kind {
	case object.TypeCommit:
		if commit, err := object.ParseCommit(id.Format(), data); err == nil {
			named = append(commit.Parents, commit.Tree)
		}
	case object.TypeTag:
		if tag, err := object.ParseTag(id.Format(), data); err == nil {
			named = []object.ID{tag.Object}
		}
	default:
		for entry, err := range (object.Tree{Format: id.Format(), Data: data}).Entries() {
			if err == nil && entry.Mode.Type() != object.TypeCommit {
				named = append(named, entry.ID)
			}
		}
	}
	return named, nil
}

// isStored is Has that tells an object which is missing from one that cannot be read.
func isStored(objects *odb.View, id object.ID) (bool, error) {
	_, err := objects.Type(id)
	if errors.Is(err, object.ErrMissing) {
		return false, objects.Damage()
	}
	return err == nil, err
}
