package odb

import (
	"context"
	"io"
	"maps"
	"slices"

	"packd/internal/base/mapped"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/pack"
)

// Each gives visit the content of each object, in the order that is cheapest to read.
// It keeps about 100 bytes for each id, which the caller reserves.
func (v *View) Each(ctx context.Context, ids []object.ID, visit func(object.ID, io.Reader) error) (err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	packed := map[*pack.File]map[int64]object.ID{}
	for _, id := range ids {
		if err := throttle.Yield(ctx); err != nil {
			return err
		}
		found, err := v.find(id)
		if err != nil {
			return err
		}
		if found.pack == nil {
			err = visit(id, found.loose)
			_ = found.loose.Close() // it was only read
			if err != nil {
				return err
			}
			continue
		}
		if packed[found.pack] == nil {
			packed[found.pack] = map[int64]object.ID{}
		}
		packed[found.pack][found.offset] = id
	}
	for file, idAt := range packed {
		visitOffset := func(offset int64, content io.Reader) error { return visit(idAt[offset], content) }
		if err := file.Each(ctx, slices.Sorted(maps.Keys(idAt)), visitOffset); err != nil {
			return err
		}
	}
	return nil
}
