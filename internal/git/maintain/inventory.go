package maintain

import (
	"os"
	"path/filepath"
	"slices"

	"packd/internal/base/filestamp"
	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/pack"
	"packd/internal/git/repack"
	"packd/internal/git/repo"
)

// storage is some of a repository's own object files.
type storage struct {
	packs []*pack.File // in the order that the repository searches them
	loose []object.ID
}

// inventory is all of them, with what may be done to each pack.
type inventory struct {
	storage
	pinned map[*pack.File]bool // by .keep or .promisor: never rewritten
	cruft  map[*pack.File]bool
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return !filestamp.IsAbsent(err)
}

func isPinned(stem string) bool { return exists(stem+".keep") || exists(stem+".promisor") }

func takeInventory(s *repo.Snapshot) (*inventory, error) {
	if err := s.Objects().Damage(); err != nil {
		return nil, err
	}
	r := s.Repo()
	all := &inventory{pinned: map[*pack.File]bool{}, cruft: map[*pack.File]bool{}}
	for _, p := range s.Objects().Packs() {
		if filepath.Dir(p.Stem()) == r.PackDir() {
			all.packs = append(all.packs, p)
			all.pinned[p] = isPinned(p.Stem())
			all.cruft[p] = exists(p.Stem() + ".mtimes")
		}
	}
	var err error
	all.loose, err = odb.ListLoose(r.ObjectDir(), r.Format())
	return all, err
}

// items lists the objects that keep accepts, each once, from the first place that has it.
func (st storage) items(s *repo.Snapshot, keep func(object.ID) bool) ([]repack.Item, error) {
	var items []repack.Item
	listed, index := object.IDSet{}, s.Index()
	add := func(item repack.Item) {
		if listed.Has(item.ID) || !keep(item.ID) {
			return
		}
		if n, ok := index.Find(item.ID); ok {
			item.Path, item.Age = index.Path(n), uint32(n)
		}
		listed.Add(item.ID)
		items = append(items, item)
	}
	for _, p := range st.packs {
		layout, err := p.Layout()
		if err != nil {
			return nil, err
		}
		for at := range pack.Position(p.Count()) {
			add(repack.Item{ID: layout.ID(at), File: p, At: at})
		}
	}
	for _, id := range st.loose {
		add(repack.Item{ID: id})
	}
	return items, nil
}

// remove deletes storage that has been replaced.
//
// A pack goes before its index. One left without an index could not be told from somebody's only copy,
// and would keep a pruned secret for good; an index alone is plainly left over.
func (m *run) remove(old storage) error {
	fsys, dir := m.repo.FS(), m.repo.PackDir()
	replaced := slices.DeleteFunc(slices.Clone(old.packs), func(p *pack.File) bool { return isPinned(p.Stem()) })
	if len(replaced) > 0 {
		if err := m.repo.RecordRemoval(replaced); err != nil {
			return err
		}
		if err := m.repo.RemoveMultiPackIndex(); err != nil {
			return err
		}
	}
	for _, extension := range odb.PackExtensions {
		for _, p := range replaced {
			if err := fsys.Remove(p.Stem() + extension); err != nil && !filestamp.IsAbsent(err) {
				return err
			}
		}
		if extension == ".pack" {
			if err := fsys.SyncDir(dir); err != nil {
				return err
			}
		}
	}
	return m.removeLoose(old.loose)
}

// removeLoose is durable, so that what was pruned stays so.
func (m *run) removeLoose(ids []object.ID) error {
	dirs := map[string]bool{}
	for _, id := range ids {
		path := odb.LoosePath(m.repo.ObjectDir(), id)
		if err := m.repo.FS().Remove(path); err != nil && !filestamp.IsAbsent(err) {
			return err
		}
		dirs[filepath.Dir(path)] = true
	}
	for dir := range dirs {
		if err := m.repo.FS().SyncDir(dir); err != nil && !filestamp.IsAbsent(err) {
			return err
		}
	}
	return nil
}
