package odb

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"
	"time"

	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/git/object"
	"packd/internal/git/pack"
)

// View reads objects. Its packs stay readable until it is closed, whatever happens to their files.
// It is safe for concurrent use.
type View struct {
	store    *Store
	set      *packSet
	incoming *pack.File // of a quarantine; may be nil
	pushing  bool       // see recentTrees
	outdated bool       // see Store.CachedView
	looseDir string     // of a quarantine; may be empty

	mu    sync.Mutex
	newer []*packSet // scans made after a miss, since a repack may have moved the object
}

// With returns a view that also sees a quarantine: its directory and its pack, if it has them.
func (v *View) With(dir string, incoming *pack.File) *View {
	v.set.references.Add(1)
	if incoming != nil {
		incoming.Retain()
	}
	return &View{store: v.store, set: v.set, incoming: incoming, looseDir: dir, pushing: true, outdated: v.outdated}
}

// Quarantined reports whether the view sees objects that may never be migrated.
func (v *View) Quarantined() bool { return v.looseDir != "" || v.incoming != nil }

// Outdated reports a view from Store.CachedView.
func (v *View) Outdated() bool { return v.outdated }

// Close releases the view's packs.
func (v *View) Close() {
	v.set.release()
	for _, set := range v.newer {
		set.release()
	}
	if v.incoming != nil {
		v.incoming.Release()
	}
}

// Format is the repository's hash function.
func (v *View) Format() object.Format { return v.store.format }

// Dirs lists the object directories: the repository's own, then its alternates.
func (v *View) Dirs() []string { return v.set.dirs }

// Packs lists the packs in the order they are searched. Touch them only under mapped.Guard.
func (v *View) Packs() []*pack.File {
	if v.incoming == nil {
		return v.set.packs
	}
	return append(slices.Clip(v.set.packs), v.incoming)
}

// Partial reports whether a pack came from a promisor, so that what it refers to may be missing.
func (v *View) Partial() bool { return v.set.promisor }

// Damage returns the errors of packs and alternates that could not be opened.
func (v *View) Damage() error { return errors.Join(v.set.damage, v.set.lenderErr) }

func findIn(packs []*pack.File, id object.ID) (*pack.File, int64) {
	for _, p := range packs {
		if offset, ok := p.Find(id); ok {
			return p, offset
		}
	}
	return nil, 0
}

// location is where an object is: in a pack, or else in an open loose file.
type location struct {
	pack   *pack.File
	offset int64
	loose  *looseObject
}

func (v *View) locate(id object.ID, rescanRecent bool) (location, error) {
	if id.Format() != v.Format() {
		return location{}, object.MissingError{ID: id}
	}
	if v.incoming != nil {
		if offset, ok := v.incoming.Find(id); ok {
			return location{pack: v.incoming, offset: offset}, nil
		}
	}
	if p, offset := findIn(v.set.packs, id); p != nil {
		return location{pack: p, offset: offset}, nil
	}
	dirs := v.set.dirs
	if v.looseDir != "" {
		dirs = append(slices.Clip(dirs), v.looseDir)
	}
	for _, dir := range dirs {
		if loose, err := openLoose(dir, id); !errors.Is(err, fs.ErrNotExist) {
			return location{loose: loose}, err
		}
	}
	return v.locateAgain(id, rescanRecent)
}

func (v *View) locateAgain(id object.ID, rescanRecent bool) (location, error) {
	set, err := v.store.acquire(rescanRecent || v.outdated)
	if err != nil {
		return location{}, err
	}
	keep := false
	defer func() {
		if !keep {
			set.release()
		}
	}()
	if set != v.set {
		if p, offset := findIn(set.packs, id); p != nil {
			v.mu.Lock()
			defer v.mu.Unlock()
			keep = !slices.Contains(v.newer, set)
			if keep {
				v.newer = append(v.newer, set)
			}
			return location{pack: p, offset: offset}, nil
		}
	}
	if set.damage != nil {
		return location{}, fmt.Errorf("%w, and a pack cannot be read: %w", object.MissingError{ID: id}, set.damage)
	}
	return location{}, object.MissingError{ID: id}
}

// Stored reports whether a pack or a file holds the object.
func (v *View) Stored(id object.ID) bool {
	found, err := v.guardedLocate(id)
	if found.loose != nil {
		found.loose.Close()
	}
	return err == nil || errors.Is(err, ErrCorruptLoose)
}

func (v *View) guardedLocate(id object.ID) (found location, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	return v.locate(id, false)
}

// Freshen gives the files that hold an object the present time, which is how Git marks it as in use.
// It is only a precaution, so it reports no failure.
func (v *View) Freshen(id object.ID) {
	var err error
	defer mapped.Guard(mapped.Arm(), &err)
	now, packed := time.Now(), false
	for _, p := range v.set.packs {
		if _, ok := p.Find(id); ok {
			if os.Chtimes(p.Stem()+".pack", now, now) == nil {
				packed = true
			}
		}
	}
	if !packed {
		_ = os.Chtimes(LoosePath(v.set.dirs[0], id), now, now)
	}
}

// Has reports whether the object can be read. It says nothing of what the object refers to.
func (v *View) Has(id object.ID) bool { return id == v.Format().EmptyTree() || v.Stored(id) }

// Type returns an object's type, which is cheaper than its size.
func (v *View) Type(id object.ID) (kind object.Type, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	found, err := v.find(id)
	if err != nil {
		return 0, err
	}
	if found.pack != nil {
		return found.pack.Type(found.offset)
	}
	return found.loose.kind, found.loose.Close()
}

// Stat implements object.Reader.
func (v *View) Stat(id object.ID) (kind object.Type, size int64, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	found, err := v.find(id)
	if err != nil {
		return 0, 0, err
	}
	if found.pack != nil {
		return found.pack.Stat(found.offset)
	}
	return found.loose.kind, found.loose.size, found.loose.Close()
}

// Read implements object.Reader.
func (v *View) Read(id object.ID) (object.Type, []byte, error) { return v.read(nil, id, pack.AnyType) }

// ReadAs reads an object that must be of the given type, and inflates nothing if it is not.
func (v *View) ReadAs(id object.ID, want object.Type) ([]byte, error) {
	return v.ReadInto(nil, id, want)
}

// ReadInto is ReadAs for content that is needed only until the next use of buffers, which may be nil.
func (v *View) ReadInto(buffers *pack.Buffers, id object.ID, want object.Type) ([]byte, error) {
	kind, data, err := v.read(buffers, id, want)
	if err == nil && kind != want {
		return nil, object.TypeError{ID: id, Got: kind, Want: want}
	}
	return data, err
}

func (v *View) read(buffers *pack.Buffers, id object.ID, want object.Type) (kind object.Type, data []byte, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	found, err := v.find(id)
	if err != nil {
		return 0, nil, err
	}
	if found.pack != nil {
		if content, ok := v.recentTree(id); ok {
			return object.TypeTree, content, nil
		}
		return found.pack.ReadInto(buffers, found.offset, want)
	}
	defer found.loose.Close()
	if want == pack.AnyType || want == found.loose.kind {
		data, err = found.loose.readAll()
	}
	return found.loose.kind, data, err
}

// Stream implements object.Reader.
func (v *View) Stream(id object.ID) (kind object.Type, size int64, content io.ReadCloser, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	found, err := v.find(id)
	if err != nil {
		return 0, 0, nil, err
	}
	if found.pack != nil {
		if tree, ok := v.recentTree(id); ok {
			return object.TypeTree, int64(len(tree)), io.NopCloser(bytes.NewReader(tree)), nil
		}
		return found.pack.Stream(found.offset)
	}
	return found.loose.kind, found.loose.size, found.loose, nil
}

// StreamMemory is the most that Stream takes for an object. A failure to find out shows when it is streamed.
func (v *View) StreamMemory(id object.ID) limits.Bytes {
	size, _ := v.streamMemory(id)
	return max(size, pack.InflaterMemory)
}

func (v *View) streamMemory(id object.ID) (size limits.Bytes, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	found, err := v.find(id)
	if err != nil {
		return 0, err
	}
	if found.pack == nil {
		return 0, found.loose.Close()
	}
	return found.pack.StreamMemory(found.offset)
}

func (v *View) find(id object.ID) (location, error) {
	if id == v.Format().EmptyTree() {
		return location{loose: &looseObject{id: id, kind: object.TypeTree, content: bytes.NewReader(nil)}}, nil
	}
	return v.locate(id, true)
}
