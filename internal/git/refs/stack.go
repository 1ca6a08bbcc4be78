package refs

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"packd/internal/base/filestamp"
	"packd/internal/git/object"
	"packd/internal/git/reftable"
)

// stack caches one reftable directory. Its tables never change, so only new ones are read.
type stack struct {
	dir      string
	format   object.Format
	includes func(Name) bool

	mu     sync.Mutex
	cached atomic.Pointer[stackState]
}

// stackState is one version of tables.list.
type stackState struct {
	stamp  filestamp.Stamp
	files  []*tableFile // oldest first
	layers layers
}

type tableFile struct {
	name     string
	size     int
	maxIndex uint64
	refs     *table
	hasLogs  bool
	logs     []reftable.Log // read when first needed, under the stack's lock
}

func (s *stack) listPath() string { return s.dir + "/tables.list" }

func (s *stack) load() (*stackState, error) {
	if state := s.cached.Load(); state != nil && state.stamp.Unchanged(s.listPath()) {
		return state, nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for failed := ""; ; {
		stamp, err := filestamp.Take(s.listPath())
		if err != nil {
			return nil, err
		}
		list, err := os.ReadFile(s.listPath())
		if err != nil {
			return nil, err
		}
		state, err := s.open(string(list))
		if errors.Is(err, fs.ErrNotExist) && failed != string(list) { // a compaction removed a table
			failed = string(list)
			continue
		}
		if err != nil {
			return nil, err
		}
		state.stamp = stamp
		s.cached.Store(state)
		return state, nil
	}
}

// read runs work on the stack, and again whenever a compaction removes a table meanwhile.
func (s *stack) read(work func(*stackState) error) error {
	for {
		state, err := s.load()
		if err != nil {
			return err
		}
		if err = work(state); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if now, loadErr := s.load(); loadErr != nil || slices.Equal(now.files, state.files) {
			return err
		}
	}
}

func (s *stack) readLogs(file *tableFile) ([]reftable.Log, error) {
	if !file.hasLogs {
		return nil, nil
	}
	reader, _, err := s.reader(file.name)
	if err != nil {
		return nil, err
	}
	return reader.Logs()
}

func (s *stack) eachReflogID(visit func(object.ID)) error {
	return s.read(func(state *stackState) error {
		parts := []reftable.Table{{}}
		for _, file := range state.files {
			logs, err := s.readLogs(file)
			if err != nil {
				return err
			}
			parts = append(parts, reftable.Table{Logs: logs})
		}
		for _, log := range reftable.Merge(parts, true).Logs {
			visit(log.Old)
			visit(log.New)
		}
		return nil
	})
}

func (s *stack) open(list string) (*stackState, error) {
	known := map[string]*tableFile{}
	if old := s.cached.Load(); old != nil {
		for _, file := range old.files {
			known[file.name] = file
		}
	}
	state := &stackState{}
	for name := range strings.FieldsSeq(list) {
		file := known[name]
		if file == nil {
			var err error
			if file, err = s.readTable(name); err != nil {
				return nil, fmt.Errorf("reftable %.80q: %w", name, err)
			}
		}
		state.files = append(state.files, file)
		state.layers = append(state.layers, file.refs)
	}
	slices.Reverse(state.layers)
	return state, nil
}

func (s *stack) reader(name string) (*reftable.Reader, int, error) {
	if strings.Contains(name, "/") {
		return nil, 0, reftable.ErrDamaged
	}
	data, err := os.ReadFile(s.dir + "/" + name)
	if err != nil {
		return nil, 0, err
	}
	reader, err := reftable.NewReader(s.format, data)
	return reader, len(data), err
}

func (s *stack) readTable(name string) (*tableFile, error) {
	reader, size, err := s.reader(name)
	if err != nil {
		return nil, err
	}
	b := tableBuilder{format: s.format}
	err = reader.ScanRefs(func(ref reftable.Ref) {
		if e := entryOf(ref); s.includes(e.name) {
			b.add(e)
		}
	})
	return &tableFile{name: name, size: size, maxIndex: reader.MaxIndex, refs: b.table(), hasLogs: reader.HasLogs()}, err
}

// logsOf returns a ref's reflog. The caller holds the stack's lock.
func (s *stack) logsOf(state *stackState, name Name) ([]reftable.Log, error) {
	parts := []reftable.Table{{}}
	for _, file := range state.files {
		if file.logs == nil {
			var err error
			if file.logs, err = s.readLogs(file); err != nil {
				return nil, err
			}
		}
		from, _ := slices.BinarySearchFunc(file.logs, string(name), func(l reftable.Log, name string) int { return strings.Compare(l.Name, name) })
		to := from
		for to < len(file.logs) && file.logs[to].Name == string(name) {
			to++
		}
		if to > from {
			parts = append(parts, reftable.Table{Logs: file.logs[from:to]})
		}
	}
	return reftable.Merge(parts, true).Logs, nil
}

func entryOf(ref reftable.Ref) entry {
	kinds := [...]kind{reftable.Deleted: absent, reftable.Direct: direct, reftable.Peeled: tag, reftable.Symbolic: symbolic}
	e := entry{name: Name(ref.Name), kind: kinds[ref.Kind], id: ref.ID, peeled: ref.Peeled, target: Name(ref.Target)}
	if e.kind != absent && nameFault(ref.Name) != "" || e.hasID() && e.id.IsZero() || e.kind == symbolic && nameFault(ref.Target) != "" {
		e.kind = broken
	}
	return e
}

func recordOf(e entry, index uint64) reftable.Ref {
	kinds := [...]reftable.Kind{absent: reftable.Deleted, direct: reftable.Direct, plain: reftable.Direct, tag: reftable.Peeled, symbolic: reftable.Symbolic}
	return reftable.Ref{Name: string(e.name), Index: index, Kind: kinds[e.kind], ID: e.id, Peeled: e.peeled, Target: string(e.target)}
}
