package fetch

import (
	"context"
	"math"
	"net/url"
	"slices"
	"strings"

	"packd/internal/git/gitconfig"
	"packd/internal/git/object"
	"packd/internal/git/reach"
)

// filterKind names a kind of filter as the uploadpackfilter keys do.
type filterKind string

const (
	filterBlobNone  filterKind = "blob:none"
	filterBlobLimit filterKind = "blob:limit"
	filterTree      filterKind = "tree"
	filterSparse    filterKind = "sparse:oid"
	filterType      filterKind = "object:type"
	filterCombine   filterKind = "combine"
)

// maxFilterParts bounds the parts of a combined filter, nested ones included.
const maxFilterParts = 32

// filterSpec is a parsed filter. An object is sent if every part lets it pass.
type filterSpec struct {
	kinds     []filterKind
	blobLimit *int64
	treeDepth *int
	deepest   int64 // the greatest depth that any part names
	omitTypes [5]bool
	sparse    []string // names of blobs that hold patterns
}

func parseFilter(text string) (*filterSpec, error) {
	spec := new(filterSpec)
	return spec, spec.add(text)
}

func (f *filterSpec) add(text string) error {
	if len(f.kinds) == maxFilterParts {
		return refuse("a filter may have at most %d parts", maxFilterParts)
	}
	var value string
	is := func(prefix string) (found bool) {
		value, found = strings.CutPrefix(text, prefix)
		return found
	}
	switch {
	case text == "blob:none":
		f.limitBlobs(filterBlobNone, 0)
		return nil
	case is("blob:limit="):
		if size, ok := parseUnsigned(value); ok {
			f.limitBlobs(filterBlobLimit, size)
			return nil
		}
	case is("tree:"):
		return f.limitDepth(value)
	case is("sparse:oid="):
		f.kinds = append(f.kinds, filterSparse)
		f.sparse = append(f.sparse, value)
		return nil
	case is("sparse:path="):
		return refuse("sparse:path filters support has been dropped; use sparse:oid")
	case is("object:type="):
		return f.limitType(value)
	case is("combine:"):
		return f.combine(value)
	}
	return refuse("invalid filter-spec %s", quote(text))
}

func (f *filterSpec) limitBlobs(kind filterKind, size int64) {
	f.kinds = append(f.kinds, kind)
	if f.blobLimit == nil || size < *f.blobLimit {
		f.blobLimit = &size
	}
}

func (f *filterSpec) limitDepth(text string) error {
	named, ok := parseUnsigned(text)
	if !ok {
		return refuse("expected 'tree:<depth>'")
	}
	f.kinds = append(f.kinds, filterTree)
	f.deepest = max(f.deepest, named)
	if depth := int(min(named, math.MaxInt32)); f.treeDepth == nil || depth < *f.treeDepth {
		f.treeDepth = &depth
	}
	return nil
}

func (f *filterSpec) limitType(name string) error {
	only, err := object.ParseType(name)
	if err != nil {
		return refuse("%s for 'object:type=<type>' is not a valid object type", quote(name))
	}
	f.kinds = append(f.kinds, filterType)
	for kind := object.TypeCommit; kind <= object.TypeTag; kind++ {
		f.omitTypes[kind] = f.omitTypes[kind] || kind != only
	}
	return nil
}

func (f *filterSpec) combine(parts string) error {
	const reserved = "~`!@#$^&*()[]{}\\;'\",<>?"
	if parts == "" {
		return refuse("expected something after combine:")
	}
	f.kinds = append(f.kinds, filterCombine)
	for part := range strings.FieldsFuncSeq(parts, func(c rune) bool { return c == '+' }) {
		if at := strings.IndexFunc(part, func(c rune) bool { return c <= ' ' || strings.ContainsRune(reserved, c) }); at >= 0 {
			return refuse("must escape char in sub-filter-spec: %s", quote(part[at:at+1]))
		}
		decoded, err := url.PathUnescape(part)
		if err != nil {
			return refuse("invalid filter-spec %s", quote(part))
		}
		if err := f.add(decoded); err != nil {
			return err
		}
	}
	return nil
}

// parseUnsigned reads a number that has no sign and may end in k, m or g.
func parseUnsigned(text string) (int64, bool) {
	if strings.ContainsAny(text, "+-") {
		return 0, false
	}
	return gitconfig.ParseScaled(text, 10)
}

// checkFilterAllowed applies the uploadpackfilter keys.
func (v *view) checkFilterAllowed(f *filterSpec) error {
	r := gitconfig.NewReader(v.Config)
	byDefault := r.Bool("uploadpackfilter.allow", true)
	for _, kind := range f.kinds {
		// Setting a maximum depth implies that tree filters are allowed.
		bounded := kind == filterTree && v.maxTreeFilter != math.MaxInt64
		if !r.Bool("uploadpackfilter."+string(kind)+".allow", byDefault || bounded) && r.Err() == nil {
			return refuse("filter '%s' not supported", kind)
		}
	}
	if slices.Contains(f.kinds, filterTree) && f.deepest > v.maxTreeFilter {
		return refuse("tree filter allows max depth %d, but got %d", v.maxTreeFilter, f.deepest)
	}
	return r.Err()
}

// resolveFilter returns the filter for a pack, and the ids of the blobs that its patterns came from.
func (v *view) resolveFilter(ctx context.Context, f *filterSpec) (filter reach.Filter, sources []object.ID, err error) {
	if f == nil {
		return filter, nil, nil
	}
	filter = reach.Filter{BlobLimit: f.blobLimit, TreeDepth: f.treeDepth, OmitTypes: f.omitTypes}
	var lists []*sparseList
	for _, name := range f.sparse {
		id, list, err := v.readSparse(ctx, name)
		if err != nil {
			return filter, nil, err
		}
		sources = append(sources, id)
		lists = append(lists, list)
	}
	if len(lists) > 0 {
		sparse := &sparseFilter{lists: lists, bounds: v.Repo().Limits()}
		filter.Sparse = sparse.includes
	}
	return filter, sources, nil
}
