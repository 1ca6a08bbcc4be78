package refs

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"

	"packd/internal/base/durable"
	"packd/internal/base/filestamp"
)

// files is Git's classic back end: a file per ref, over packed-refs.
type files struct {
	*disk
	slots  *lockSlots
	packed packedFile

	flockMu sync.Mutex // held around the flock in withFlock
	cached  atomic.Pointer[filesState]
	scans   atomic.Uint64 // how many have begun
	// scansBeforeWrite is scans as it was when this process last moved a ref.
	scansBeforeWrite atomic.Uint64
	awaitingPacked   atomic.Int32 // transactions that need the lock of packed-refs
	group            group
}

// filesState is the outcome of one scan.
type filesState struct {
	roots       [3]*looseNode // HEAD, the shared refs/, a linked work tree's refs/
	watched     []*looseNode  // HEAD and every directory
	packedStamp filestamp.Stamp
	layers      layers // unfinished intents, loose refs, packed-refs
	loose       int
	halfDone    []int // slots whose transactions are half done
	serial      uint64
}

func newFiles(d *disk) *files {
	f := &files{disk: d, packed: packedFile{path: d.commonDir + "/" + packedRefs, format: d.format}}
	roots := slices.Compact([]string{d.commonDir + "/refs", d.gitDir + "/refs"})
	f.slots = &lockSlots{disk: d, dir: d.commonDir + "/" + slotsDir, lockRoots: roots, recoverTransaction: f.recoverTransaction}
	return f
}

func (f *files) path(name Name) string { return f.baseDir(name) + "/" + string(name) }

// withFlock runs work while no other packd is moving refs (durable.Shared), or while none is
// scanning them either (durable.Exclusive). So a scan never sees half a transaction.
func (f *files) withFlock(mode durable.LockMode, work func() error) error {
	f.flockMu.Lock()
	defer f.flockMu.Unlock()
	flock, _ := durable.Flock(f.commonDir+"/refs", mode) // where directories cannot be locked, the mutex must do
	defer flock.Release()
	return work()
}

func (f *files) load() (layers, int, error) {
	if state := f.cached.Load(); f.isCurrent(state) {
		return state.layers, state.loose, nil
	}
	state, err := f.rescan()
	if err == nil && len(state.halfDone) > 0 {
		for _, number := range state.halfDone {
			_ = f.slots.recoverIfDead(number) // if storage still fails, readers get the values in the intent record
		}
		state, err = f.rescan()
	}
	if err != nil {
		return nil, 0, err
	}
	return state.layers, state.loose, nil
}

func (f *files) loadWritten() (layers, int, error) {
	written := f.scansBeforeWrite.Load()
	if state := f.cached.Load(); state != nil && state.serial > written && len(state.halfDone) == 0 {
		return state.layers, state.loose, nil
	}
	return f.load()
}

// isCurrent reports that nothing has changed since state was scanned.
func (f *files) isCurrent(state *filesState) bool {
	if state == nil || len(state.halfDone) > 0 {
		return false
	}
	if slices.ContainsFunc(state.watched, func(node *looseNode) bool { return !node.stamp.Settled() }) {
		return false
	}
	for _, node := range state.watched {
		if stamp, err := stampLoose(node.path); err != nil || !node.stamp.Matches(stamp) {
			return false
		}
	}
	return state.packedStamp.Unchanged(f.packed.path)
}

// rescan reads what has changed. Callers that arrive during a scan share the next one.
func (f *files) rescan() (state *filesState, err error) {
	before := f.scans.Load()
	err = f.withFlock(durable.Shared, func() error {
		if state = cmp.Or(f.cached.Load(), &filesState{}); state.serial > before {
			return nil
		}
		if state, err = f.scan(state); err == nil {
			f.cached.Store(state)
		}
		return err
	})
	return state, err
}

func (f *files) scan(old *filesState) (*filesState, error) {
	state := &filesState{serial: f.scans.Add(1)}
	loose, err := f.scanRoots(state, old)
	if err != nil {
		return nil, err
	}
	var packed, unfinished *table // read after the loose refs, which Git removes only once they are packed
	if packed, state.packedStamp, err = f.packed.load(); err != nil {
		return nil, err
	}
	if unfinished, state.halfDone, err = f.unfinished(layers{loose, packed}); err != nil {
		return nil, err
	}
	state.layers = layers{unfinished, loose, packed}
	for i, t := range old.layers {
		if t.equal(state.layers[i]) {
			state.layers[i] = t
		}
	}
	return state, nil
}

func (f *files) scanRoots(state, old *filesState) (_ *table, err error) {
	baseDirs := []string{f.gitDir, f.commonDir, f.gitDir}
	if f.gitDir == f.commonDir {
		baseDirs = baseDirs[:2]
	}
	b := tableBuilder{format: f.format}
	for i, baseDir := range baseDirs {
		name := [...]Name{Head, "refs", "refs"}[i]
		if state.roots[i], err = scanLoose(f.format, baseDir+"/"+string(name), name, old.roots[i]); err != nil {
			return nil, err
		}
		state.roots[i].walk(func(node *looseNode) {
			if node == state.roots[i] || node.stamp.IsDir() {
				state.watched = append(state.watched, node)
			}
			if e := node.entry; e.kind != absent && f.baseDir(e.name) == baseDir {
				if nameFault(string(e.name)) != "" {
					e.kind = broken
				}
				if packable(e) {
					state.loose++
				}
				b.add(e)
			}
		})
	}
	return b.table(), nil
}

func packable(e entry) bool { return e.hasID() && !e.name.perWorktree() }
