package cluster

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"weak"

	"packd/internal/base/durable"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/store/cluster/ledger"
)

// refWatch notices when another program, such as a hook, may have changed a replica's refs.
type refWatch struct {
	left    weak.Pointer[refs.Snapshot] // as the last catch-up left them
	touched bool
}

func (w *refWatch) observe(now *refs.Snapshot) { w.touched = w.touched || w.left.Value() != now }

// maxLooseRefs is how many refs a replica keeps in files of their own.
const maxLooseRefs = 128

func peeler(view *repo.Snapshot) refs.PeelFunc {
	return func(id object.ID) (object.ID, error) { return view.PeelRef(refs.Ref{ID: id}) }
}

// applyRefs needs r.mu.
func (r *replica) applyRefs(opened *repo.Repo, state *ledger.State, first bool) error {
	if first {
		if err := errors.Join(opened.Recover(), seedRefs(opened, state.Refs)); err != nil {
			return fmt.Errorf("prepare the refs of the replica %s: %w", opened.Dir(), err)
		}
	}
	view, err := opened.Snapshot()
	if err != nil {
		return err
	}
	defer view.Close()
	r.watch.observe(view.Refs)
	if err := moveRefs(view, differences(view.Refs, state)); err != nil {
		return err
	}
	if view.Refs.LooseCount() > maxLooseRefs {
		if err := opened.Refs().Pack(peeler(view)); err != nil {
			return err
		}
	}
	after, err := opened.Refs().Snapshot()
	r.watch.left = weak.Make(after)
	r.watch.touched = r.watch.touched && !first
	return err
}

// seedRefs gives a repository with no refs all of them in one file.
func seedRefs(opened *repo.Repo, sorted []ledger.Ref) error {
	now, err := opened.Refs().Snapshot()
	if err != nil {
		return err
	}
	for range now.All("refs/") {
		return nil
	}
	packed := []byte("# pack-refs with: sorted \n")
	for _, ref := range sorted {
		if ref.Name != refs.Head && !ref.ID.IsZero() {
			packed = append(append(append(ref.ID.AppendHex(packed), ' '), ref.Name...), '\n')
		}
	}
	return durable.Replace(opened.FS(), filepath.Join(opened.Dir(), "packed-refs"), packed, 0o666)
}

// difference is a ref that the disk and the ledger disagree on.
type difference struct{ local, shared ledger.Ref }

func differences(local *refs.Snapshot, state *ledger.State) (found []difference) {
	listed := make(map[refs.Name]bool, len(state.Refs))
	for _, shared := range state.Refs {
		listed[shared.Name] = true
		ref, _ := local.Resolve(shared.Name)
		ref.Name = shared.Name
		if !stored(ref).Same(shared) {
			found = append(found, difference{stored(ref), shared})
		}
	}
	if state.AllRefs {
		for ref := range local.All("refs/") {
			if !listed[ref.Name] {
				found = append(found, difference{stored(ref), ledger.Ref{Name: ref.Name}})
			}
		}
	}
	return found
}

// moveRefs gives refs the ledger's values in one step, but for two things that a transaction cannot
// hold: deletions that make room for a new name go before, and symrefs after.
func moveRefs(view *repo.Snapshot, changes []difference) error {
	opened := view.Repo()
	var inTheWay, direct, symbolic []refs.Update
	blocks := refs.ConflictsWith(createdNames(changes))
	for _, c := range changes {
		u := refs.Update{Name: c.shared.Name, New: c.shared.ID, Target: c.shared.Target, SkipOldCheck: true}
		if c.local.Target == "" && !c.local.ID.IsZero() {
			opened.NoteDisplaced(u.Name, c.local.ID)
		}
		switch {
		case u.Target != "":
			symbolic = append(symbolic, u)
		case c.local.Target != "":
			if err := replaceSymref(opened, c.shared); err != nil {
				return err
			}
		case !c.shared.Exists() && blocks(u.Name):
			inTheWay = append(inTheWay, u)
		default:
			direct = append(direct, u)
		}
	}
	commit := func() error { return commitInOrder(view, inTheWay, direct, symbolic) }
	if len(inTheWay) > 0 {
		return opened.WithSnapshotsBlocked(commit) // or a reader could see half of an atomic push
	}
	return commit()
}

func commitInOrder(view *repo.Snapshot, transactions ...[]refs.Update) error {
	for _, updates := range transactions {
		for _, err := range view.Repo().Refs().Commit(refs.Transaction{Updates: updates, Atomic: true, Peel: peeler(view)}) {
			if err != nil && !errors.Is(err, refs.ErrAtomic) {
				return err
			}
		}
	}
	return nil
}

func createdNames(changes []difference) (names []refs.Name) {
	for _, c := range changes {
		if c.shared.Exists() && !c.local.Exists() {
			names = append(names, c.shared.Name)
		}
	}
	return names
}

// replaceSymref works on the file, since the ref store would follow the symref.
func replaceSymref(opened *repo.Repo, with ledger.Ref) error {
	path := filepath.Join(opened.Dir(), string(with.Name))
	if !with.Exists() {
		return os.Remove(path)
	}
	return durable.Replace(opened.FS(), path, append(with.ID.AppendHex(nil), '\n'), 0o666)
}
