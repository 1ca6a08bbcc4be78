package fetch

import (
	"crypto/sha256"
	"fmt"
	"slices"

	"packd/internal/git/object"
	"packd/internal/git/repo"
)

// packKey stands for everything that decides which objects a pack holds and how they may be encoded.
//
// It names objects only by id, and an id fixes all that it reaches, so an answer cannot go stale: not when
// refs move, objects are pruned or the repository is recreated. Whether a reader may have those ids is
// checked for each request, before the key is made.
type packKey [sha256.Size]byte

// keyOf makes the key of a pack whose sparse patterns, if any, came from the given blobs.
// The anonymous share only with each other, since their packs are built in their own turns.
func (v *view) keyOf(anonymous bool, pack *repo.PackRequest, patterns []object.ID) packKey {
	blobLimit, treeDepth := int64(-1), -1
	if limit := pack.Filter.BlobLimit; limit != nil {
		blobLimit = *limit
	}
	if depth := pack.Filter.TreeDepth; depth != nil {
		treeDepth = *depth
	}
	sum := sha256.New()
	fmt.Fprintf(sum, "%q %t %t %t %d %d %v", v.Repo().Dir(), anonymous, pack.OfsDelta, pack.Thin, blobLimit, treeDepth, pack.Filter.OmitTypes)
	tags := make([]object.ID, len(pack.Tags))
	for i, tag := range pack.Tags {
		tags[i] = tag.ID
	}
	lists := [][]object.ID{pack.Wants, pack.Haves, pack.ClientShallow, pack.Boundary, tags, patterns}
	// Shallow commits and grafts are the two things that change what an id reaches.
	lists = append(lists, v.Shallow())
	lists = append(lists, v.Grafts()...)
	var text []byte
	for _, ids := range lists {
		text = slices.Grow(fmt.Appendf(text[:0], " %d:", len(ids)), len(ids)*v.Format().Size())
		for _, id := range ids {
			text = append(text, id.Raw()...)
		}
		sum.Write(text)
	}
	return packKey(sum.Sum(nil))
}
