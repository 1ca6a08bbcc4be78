package cluster

import (
	"context"
	"fmt"
	"path/filepath"

	"packd/internal/base/ident"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/store/cluster/ledger"
)

// add copies a bare repository into the cluster, whole or not at all. It leaves dir as it is.
// Objects that the repository borrows become its own.
func (n *Node) add(ctx context.Context, id ident.RepoID, dir string) error {
	source, err := repo.Open(dir, n.options)
	if err != nil {
		return err
	}
	defer source.Close()
	view, err := source.Snapshot()
	if err != nil {
		return err
	}
	defer view.Close()
	if broken := view.Refs.Broken(); len(broken) > 0 {
		return fmt.Errorf("%s cannot be read: mend or delete that ref first", broken[0])
	}
	settings, err := readSettings(dir)
	if err != nil {
		return err
	}
	files := indexToShare(dir, nil)
	for _, objects := range append([]string{filepath.Join(dir, "objects")}, view.Alternates()...) {
		found, err := listFiles(objects)
		if err != nil {
			return err
		}
		files = append(files, found...)
	}
	uploads, err := n.upload(ctx, id, files)
	if err != nil {
		return err
	}
	tx, err := n.ledger.Create(ctx, id, source.Format(), uploads)
	if err != nil {
		return err
	}
	defer tx.Close()
	for _, ref := range listRefs(view.Refs) {
		tx.Set(ref)
	}
	for name, file := range settings {
		tx.PutSetting(name, file)
	}
	return tx.Commit(ctx)
}

// listRefs returns HEAD and all under refs/, in the ledger's form.
func listRefs(snapshot *refs.Snapshot) (all []ledger.Ref) {
	if head, ok := snapshot.Resolve(refs.Head); ok {
		all = append(all, stored(head))
	}
	for ref := range snapshot.All("refs/") {
		all = append(all, stored(ref))
	}
	return all
}

func stored(ref refs.Ref) ledger.Ref {
	if ref.Target != "" {
		return ledger.Ref{Name: ref.Name, Target: ref.Target}
	}
	return ledger.Ref{Name: ref.Name, ID: ref.ID}
}
