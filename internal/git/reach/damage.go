package reach

import (
	"errors"
	"runtime"

	"packd/internal/base/mapped"
)

// Read runs work, which reads the index. If the index proves damaged, the work is cut short with ErrDamagedIndex.
func (x *Index) Read(work func() error) (err error) {
	// Blocks that are overwritten after their check can put any number out of range.
	defer func() {
		cause := recover()
		if _, failed := cause.(runtime.Error); failed && x.Verify() != nil {
			err = ErrDamagedIndex
		} else if cause != nil {
			panic(cause)
		}
	}()
	err = x.guard(work)
	// The fault may as well be a pack's.
	if errors.Is(err, mapped.ErrFault) && x.Verify() != nil {
		return ErrDamagedIndex
	}
	return err
}

func (x *Index) guard(work func() error) (err error) {
	defer runtime.KeepAlive(x)
	defer mapped.Guard(mapped.Arm(), &err)
	return work()
}

// Verify checks the whole base.
func (x *Index) Verify() error {
	d := x.base.data
	if d == nil {
		return nil
	}
	err := x.guard(func() error {
		for block := range blocksIn(len(d.data)) {
			d.checkBlock(block)
		}
		return nil
	})
	if err != nil || x.Damaged() {
		d.damaged.Store(true)
		return ErrDamagedIndex
	}
	return nil
}

// Recheck makes each block be checked again at its next read, since the file has been written to.
func (x *Index) Recheck() {
	if d := x.base.data; d != nil {
		for i := range d.checked {
			d.checked[i].Store(0)
		}
	}
}

// Damaged reports whether a read has failed, or another file has been copied over the mapped one.
func (x *Index) Damaged() bool {
	b := x.base
	if b.data == nil {
		return false
	}
	same := false
	_ = x.guard(func() error { // a fault leaves it false
		same = b.header.items[0] == b.baseHeader
		return nil
	})
	return !same || b.data.damaged.Load()
}

// readIndex runs work on a graph, and again without the index if that proves damaged.
func readIndex[T any](g *Graph, work func(*Graph) (T, error)) (result T, err error) {
	err = g.Index.Read(func() (err error) {
		result, err = work(g)
		return err
	})
	if errors.Is(err, ErrDamagedIndex) {
		return work(g.withoutIndex())
	}
	return result, err
}

func (g *Graph) withoutIndex() *Graph {
	unindexed := *g
	unindexed.Index = NewIndex(g.Index.format())
	return &unindexed
}
