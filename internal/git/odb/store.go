// Package odb finds objects in a repository's packs, loose files and alternates.
package odb

import (
	"cmp"
	"errors"
	"io/fs"
	"math/bits"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"packd/internal/base/filestamp"
	"packd/internal/git/object"
	"packd/internal/git/pack"
)

// Store keeps the packs of one object directory open, and notices what other programs do to it.
type Store struct {
	dir    string
	extra  []string
	format object.Format

	mu      sync.Mutex
	current *packSet
	looks   atomic.Uint64 // how many checks of the directories have begun
	exact   uint64        // the number of the last that would have seen any change
	loose   looseSizes
}

// Open returns the store for an object directory, which also borrows from the extra ones.
func Open(dir string, format object.Format, extra ...string) *Store {
	return &Store{dir: dir, extra: extra, format: format}
}

// Close releases the packs once the last view is closed.
func (s *Store) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.current != nil {
		s.current.release()
		s.current = nil
	}
}

// View returns the objects as they are now. Close it.
func (s *Store) View() (*View, error) {
	set, err := s.acquire(true)
	if err != nil {
		return nil, err
	}
	return &View{store: s, set: set}, nil
}

// CachedView is View without checking the directories for changes, for callers that read few objects or none.
// It finds every object, but its list of packs may be out of date.
func (s *Store) CachedView() (*View, error) {
	s.mu.Lock()
	set := s.current
	if set != nil {
		set.references.Add(1)
	}
	s.mu.Unlock()
	if set == nil {
		return s.View()
	}
	return &View{store: s, set: set, outdated: true}, nil
}

// packSet is the result of one scan of the directories.
type packSet struct {
	dirs       []string                   // our own first
	packs      []*pack.File               // large before small and old before new, so that a delta's base tends to come before it
	stamps     map[string]filestamp.Stamp // of the alternates files
	packDirs   []packDir                  // guarded by Store.mu
	classes    map[*pack.File]int         // see sizeClass
	promisor   bool
	damage     error
	lenderErr  error // why some alternates may be left out
	references atomic.Int32
}

func (set *packSet) release() {
	if set.references.Add(-1) == 0 {
		for _, p := range set.packs {
			p.Release()
		}
	}
}

// packDir is a directory of packs, as it was last seen.
type packDir struct {
	path    string
	stamp   filestamp.Stamp
	listing filestamp.Listing
}

// acquire returns the latest set. With rescanRecent, it also looks into a directory that changed so
// recently that a second change would not show in its times. Callers that arrive during a look share the next.
func (s *Store) acquire(rescanRecent bool) (*packSet, error) {
	before := s.looks.Load()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.current == nil || s.exact <= before {
		if err := s.refresh(rescanRecent); err != nil {
			return nil, err
		}
	}
	s.current.references.Add(1)
	return s.current, nil
}

func (s *Store) refresh(rescanRecent bool) error {
	look := s.looks.Add(1)
	if s.current == nil || s.current.stale(rescanRecent) {
		next, err := s.scan()
		if err != nil {
			return err
		}
		if s.current != nil {
			s.current.release()
		}
		s.current = next
	}
	if rescanRecent {
		s.exact = look
	}
	return nil
}

func (set *packSet) stale(rescanRecent bool) bool {
	for path, stamp := range set.stamps {
		if newer, err := filestamp.Take(path); err != nil || mayDiffer(stamp, newer, rescanRecent) {
			return true
		}
	}
	for i := range set.packDirs {
		if set.packDirs[i].changed(rescanRecent) {
			return true
		}
	}
	return rescanRecent && (set.damage != nil || set.lenderErr != nil)
}

func mayDiffer(older, newer filestamp.Stamp, rescanRecent bool) bool {
	return !older.Matches(newer) && (rescanRecent || older != newer)
}

// changed compares the entries where the times cannot tell, which costs far less than a scan.
func (d *packDir) changed(rescanRecent bool) bool {
	newer, err := filestamp.Take(d.path)
	if err != nil || !d.stamp.SameTimes(newer) {
		return true
	}
	if !mayDiffer(d.stamp, newer, rescanRecent) {
		return false
	}
	if listing, err := filestamp.List(d.path, d.listing); err != nil || listing != d.listing {
		return true
	}
	d.stamp = newer
	return false
}

// watch stamps a path that is about to be read, and reports whether it exists.
func (set *packSet) watch(path string) bool {
	stamp, err := filestamp.Take(path)
	set.stamps[path] = stamp
	return err != nil || stamp.Exists()
}

func (s *Store) scan() (*packSet, error) {
	set := &packSet{stamps: map[string]filestamp.Stamp{}}
	set.references.Store(1)
	set.addDir(s.dir, 0)
	for _, dir := range s.extra {
		set.addDir(dir, 1)
	}
	known := map[string]*pack.File{}
	if s.current != nil {
		for _, p := range s.current.packs {
			known[p.Stem()] = p
		}
	}
	for _, dir := range set.dirs {
		if err := set.addPacks(filepath.Join(dir, "pack"), s.format, known); err != nil {
			set.release()
			return nil, err
		}
	}
	set.sortPacks(s.current)
	return set, nil
}

// sortPacks reuses what the older set, which may be nil, has found out.
func (set *packSet) sortPacks(older *packSet) {
	set.classes = make(map[*pack.File]int, len(set.packs))
	for _, p := range set.packs {
		class, known := 0, false
		if older != nil {
			class, known = older.classes[p]
		}
		if !known {
			class = sizeClass(p)
		}
		set.classes[p] = class
	}
	slices.SortFunc(set.packs, func(a, b *pack.File) int {
		return cmp.Or(set.classes[b]-set.classes[a], a.Info().ModTime().Compare(b.Info().ModTime()), strings.Compare(a.Stem(), b.Stem()))
	})
}

// sizeClass is equal for the packs of ordinary pushes and their groups, so that no copy of a thin base is found
// before the object as it was pushed. It rises with each fourfold beyond.
func sizeClass(p *pack.File) int {
	const onePush, oneGroup = 32, 1024
	if p.Count() < onePush || p.Count() < oneGroup && p.WasThin() {
		return 0
	}
	return (bits.Len(uint(p.Count()/onePush)) + 1) / 2
}

// maxRelistings bounds the retries when a repack removes packs as they are listed.
const maxRelistings = 3

func (set *packSet) addPacks(dir string, format object.Format, known map[string]*pack.File) error {
	stamp, _ := filestamp.Take(dir) // a stamp that failed matches nothing
	set.packDirs = append(set.packDirs, packDir{path: dir, stamp: stamp})
	seen := &set.packDirs[len(set.packDirs)-1]
	tried := map[string]bool{}
	for range maxRelistings {
		var err error
		if seen.listing, err = filestamp.List(dir, ""); err != nil {
			return err
		}
		names := seen.listing.Names()
		slices.Sort(names)
		vanished := false
		for _, name := range names {
			set.promisor = set.promisor || strings.HasSuffix(name, ".promisor")
			stem, ok := strings.CutSuffix(name, ".idx")
			if !ok || tried[stem] || strings.HasPrefix(stem, ".tmp") {
				continue
			}
			if _, hasPack := slices.BinarySearch(names, stem+".pack"); !hasPack {
				continue
			}
			tried[stem] = true
			switch p, err := openPack(dir+"/"+stem, format, known); {
			case err == nil:
				set.packs = append(set.packs, p)
			case errors.Is(err, fs.ErrNotExist):
				vanished = true
			default:
				set.damage = errors.Join(set.damage, err)
			}
		}
		if !vanished {
			break
		}
	}
	return nil
}

func openPack(stem string, format object.Format, known map[string]*pack.File) (*pack.File, error) {
	if p := known[stem]; p != nil {
		// A small pack was copied into memory, so only a mapped one can have been damaged or repaired since.
		if !p.Mapped() {
			return p.Retain(), nil
		}
		if info, err := os.Stat(stem + ".pack"); err == nil && os.SameFile(info, p.Info()) && info.Size() == p.Info().Size() {
			return p.Retain(), nil
		}
	}
	return pack.Open(stem, format)
}

// listNames reads a directory unsorted. A missing one is empty.
func listNames(dir string) ([]string, error) {
	listing, err := filestamp.List(dir, "")
	return listing.Names(), err
}
