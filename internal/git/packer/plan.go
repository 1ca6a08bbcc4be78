// Package packer writes a selection of objects as a pack. It copies stored entries as they are, in
// long runs, wherever the receiver will have their bases, and rebuilds only the rest.
//
// Entries keep the order of their packs, and a delta's base always comes before it or is the
// receiver's own. So there can be no cycle, and clients that resolve in one pass are served.
package packer

import (
	"context"
	"runtime"

	"packd/internal/base/bitset"
	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/pack"
	"packd/internal/git/reach"
)

// source is a stored pack, with what is taken from it.
type source struct {
	file       *pack.File
	layout     *pack.Layout // nil until something is taken
	taken      bitset.Set[pack.Position]
	exceptions []exception // in order of position
	shifts     []shift     // of the entries written so far
}

// exception is a delta whose base is not sent before it from the same pack.
type exception struct {
	at      pack.Position
	base    object.ID // set if the stored delta can be copied, because the receiver will have this base
	rebuild *rebuild  // set otherwise
}

type plan struct {
	Options
	objects   *odb.View
	selection *reach.Selection
	sources   []*source
	loose     []*rebuild
	rebuilder *rebuilder
	rebuilds  int // loose and packed
	latest    map[similarityKey]*rebuild
}

// A large plan computes for milliseconds without a pause. If many ran at once, every small request
// would wait behind them all each time that it was scheduled.
const largePlan = 20_000

var planners = make(chan struct{}, runtime.GOMAXPROCS(0))

func newPlanThrottled(ctx context.Context, rebuilder *rebuilder, selection *reach.Selection, options Options) (*plan, error) {
	if selection.Count() >= largePlan {
		select {
		case planners <- struct{}{}:
			defer func() { <-planners }()
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
	return newPlan(rebuilder, selection, options)
}

func newPlan(rebuilder *rebuilder, selection *reach.Selection, options Options) (*plan, error) {
	p := &plan{Options: options, objects: rebuilder.objects, rebuilder: rebuilder, selection: selection, latest: map[similarityKey]*rebuild{}}
	for _, file := range p.objects.Packs() {
		p.sources = append(p.sources, &source{file: file})
	}
	loose, err := p.takeNumbered()
	if err != nil {
		return nil, err
	}
	for _, o := range selection.Others() {
		if from, _, err := p.take(o.ID); err != nil {
			return nil, err
		} else if from == nil {
			loose = append(loose, o.ID)
		}
	}
	for i := range p.sources {
		if err := p.findExceptions(i); err != nil {
			return nil, err
		}
	}
	for _, id := range loose {
		p.loose = append(p.loose, p.addRebuild(selection.Describe(id), object.ID{}, similarityKey{}))
	}
	return p, nil
}

// memorySize is what the plan takes beyond plannedObject for each entry.
func (p *plan) memorySize() limits.Bytes {
	const rebuildSize, exceptionSize = 640, 64 // the first with its entries in two maps
	size := rebuildSize * p.rebuilds
	for _, s := range p.sources {
		size += exceptionSize*cap(s.exceptions) + 8*len(s.taken)
	}
	return limits.Bytes(size)
}

func (p *plan) open(s *source) (err error) {
	if s.layout == nil {
		s.layout, err = s.file.LayoutFor(p.selection.Count(), p.selection.Index().PackOrder(s.file))
		s.taken = bitset.New[pack.Position](s.file.Count())
	}
	return err
}

// take finds an object in the first pack that has it. The source is nil if none does.
func (p *plan) take(id object.ID) (*source, pack.Position, error) {
	for _, s := range p.sources {
		offset, ok := s.file.Find(id)
		if !ok {
			continue
		}
		if err := p.open(s); err != nil {
			return nil, 0, err
		}
		at, err := s.layout.Position(offset)
		if err == nil {
			s.taken.Add(at)
		}
		return s, at, err
	}
	return nil, 0, nil
}

// takeNumbered skips the search for objects whose slot names a pack that is still there.
func (p *plan) takeNumbered() (loose []object.ID, err error) {
	index := p.selection.Index()
	slots := index.Slots()
	defer runtime.KeepAlive(slots)
	bySerial := make(map[uint32]*source, len(p.sources))
	for _, s := range p.sources {
		bySerial[s.file.Serial()] = s
	}
	var (
		from   *source
		serial uint32
	)
	for n := range p.selection.Numbered() {
		slot := slots.Items[n].Load()
		if uint32(slot>>32) != serial {
			serial = uint32(slot >> 32)
			from = bySerial[serial]
			if from != nil {
				if err := p.open(from); err != nil {
					return nil, err
				}
			}
		}
		if from != nil {
			from.taken.Add(pack.Position(slot))
			continue
		}
		found, at, err := p.take(index.ID(n))
		switch {
		case err != nil:
			return nil, err
		case found == nil:
			loose = append(loose, index.ID(n))
		default:
			slots.Items[n].Store(uint64(found.file.Serial())<<32 | uint64(at))
		}
	}
	return loose, nil
}

// maxAncestors bounds the search up a stored chain for a base that the receiver will have.
const maxAncestors = 64

func (p *plan) findExceptions(current int) error {
	s := p.sources[current]
	for at := range s.taken.All() {
		base, err := s.layout.Base(at)
		if err != nil {
			return err
		}
		if base == pack.NoBase || base < at && s.taken.Has(base) {
			continue
		}
		found, err := p.newException(current, at, base)
		if err != nil {
			return err
		}
		s.exceptions = append(s.exceptions, found)
	}
	return nil
}

func (p *plan) newException(current int, at, base pack.Position) (exception, error) {
	s := p.sources[current]
	o := p.selection.Describe(s.layout.ID(at))
	for step := 0; ; step++ {
		id := s.layout.ID(base)
		if base < at && s.taken.Has(base) || p.Thin && p.selection.ClientHas(id, o.Type) || p.sentBefore(current, id) {
			if step == 0 {
				return exception{at: at, base: id}, nil
			}
			return exception{at: at, rebuild: p.addRebuild(o, id, similarityKey{})}, nil
		}
		next, err := s.layout.Base(base)
		if err != nil {
			return exception{}, err
		}
		if next == pack.NoBase || step == maxAncestors {
			return exception{at: at, rebuild: p.addRebuild(o, object.ID{}, similarityKey{root: id})}, nil
		}
		base = next
	}
}

// sentBefore reports whether an object is taken from a pack before the current one.
func (p *plan) sentBefore(current int, id object.ID) bool {
	if current == 0 || !p.selection.Contains(id) {
		return false
	}
	from, _ := takenFrom(p.sources[:current], id)
	return from != nil
}

func takenFrom(sources []*source, id object.ID) (*source, pack.Position) {
	for _, s := range sources {
		if offset, ok := s.file.Find(id); ok && s.layout != nil {
			if at, err := s.layout.Position(offset); err == nil && s.taken.Has(at) {
				return s, at
			}
		}
	}
	return nil, 0
}

// similarityKey groups objects that are likely to be alike: by path, or by the root of their stored chain.
type similarityKey struct {
	kind object.Type
	path reach.PathKey
	root object.ID
}

// maxNewDepth bounds the chains that rebuilt entries form among themselves.
const maxNewDepth = 40

// addRebuild picks the bases worth trying: a stored ancestor, the receiver's version of the path,
// and the similar object that was rebuilt last.
func (p *plan) addRebuild(o reach.Object, ancestor object.ID, byChain similarityKey) *rebuild {
	r := &rebuild{encodingKey: encodingKey{id: o.ID}}
	r.addBase(ancestor)
	if p.Thin {
		if version, ok := p.selection.ClientVersion(o); ok {
			r.addBase(version)
		}
	}
	keys := []similarityKey{{kind: o.Type, path: o.Path}, byChain}
	if o.Type == object.TypeCommit || o.Type == object.TypeTag {
		keys = keys[1:]
	}
	for _, f := range keys {
		if f == (similarityKey{}) {
			continue
		}
		if similar := p.latest[f]; similar != nil && r.depth == 0 && similar.depth < maxNewDepth {
			r.addBase(similar.id)
			r.depth = similar.depth + 1
		}
		p.latest[f] = r
	}
	p.rebuilds++
	p.rebuilder.add(r)
	return r
}
