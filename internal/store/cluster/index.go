package cluster

import (
	"context"
	"errors"
	"os"
	"slices"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/git/repo"
	"packd/internal/store/cluster/ledger"
)

// The reachability index is each node's own cache, but building one for a long history takes far
// longer than downloading it. So imports and full maintenance leave a copy in the bucket, for cold
// nodes to start from.
const (
	indexName      = "reach"
	minSharedIndex = 64 * limits.KiB
)

// splitIndexes separates the copies of the index from the object files.
func splitIndexes(files []ledger.File) (objects, indexes []ledger.File) {
	for _, f := range files {
		if f.Name == indexName {
			indexes = append(indexes, f)
		} else {
			objects = append(objects, f)
		}
	}
	return objects, indexes
}

// indexToShare returns a repository's index, unless it is small or has grown little beyond a shared one.
func indexToShare(dir string, shared []ledger.File) []localFile {
	info, err := os.Stat(repo.IndexPath(dir))
	if err != nil {
		return nil
	}
	size := limits.Bytes(info.Size())
	if size < minSharedIndex || slices.ContainsFunc(shared, func(f ledger.File) bool { return size < f.Size+f.Size/8 }) {
		return nil
	}
	return []localFile{{repo.IndexPath(dir), indexName}}
}

// seedIndex needs r.mu. If it fails, the node builds its own.
func (n *Node) seedIndex(ctx context.Context, r *replica) {
	if r.skipSharedIndex || len(r.indexes) == 0 || repo.Indexed(r.dir) {
		return
	}
	temp := durable.TempName(r.objects(), downloadPrefix)
	defer os.Remove(temp)
	err := n.download(ctx, r.indexes[0], temp)
	if err == nil {
		err = errors.Join(os.Chmod(temp, 0o644), os.Rename(temp, repo.IndexPath(r.dir)))
	}
	n.warnIf("could not download an index", err, "repo_id", r.id)
}

// copyIndex gives a copy of a repository its index, so that it need not build one. A hard link is safe
// only for a quick run of maintenance, which never appends to it.
func copyIndex(from, to string, quick bool) {
	if quick {
		_ = os.Link(repo.IndexPath(from), repo.IndexPath(to))
	} else if content, err := os.ReadFile(repo.IndexPath(from)); err == nil {
		_ = os.WriteFile(repo.IndexPath(to), content, 0o666)
	}
}
