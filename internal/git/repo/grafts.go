package repo

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"packd/internal/base/filestamp"
	"packd/internal/git/object"
)

// grafts are the parents that the files "shallow" and "info/grafts" give commits in place of their own.
type grafts struct {
	parents map[object.ID][]object.ID
	shallow []object.ID   // sorted
	listed  [][]object.ID // the lines of info/grafts
}

type graftFiles struct {
	mu     sync.Mutex
	stamps [2]filestamp.Stamp
	cached *grafts
}

// with returns the grafts with more shallow commits.
func (g *grafts) with(shallow object.IDSet) *grafts {
	next := &grafts{parents: maps.Clone(g.parents), shallow: slices.AppendSeq(slices.Clone(g.shallow), maps.Keys(shallow)), listed: g.listed}
	for id := range shallow {
		next.parents[id] = nil
	}
	return next
}

// without returns the grafts with fewer shallow commits.
func (g *grafts) without(shallow object.IDSet) *grafts {
	next := &grafts{parents: maps.Clone(g.parents), shallow: slices.DeleteFunc(slices.Clone(g.shallow), shallow.Has), listed: g.listed}
	for id := range shallow {
		delete(next.parents, id)
	}
	return next
}

func (r *Repo) readGrafts() (*grafts, error) {
	paths := [2]string{filepath.Join(r.commonDir, "info", "grafts"), r.shallowFile()}
	files := &r.grafts
	files.mu.Lock()
	defer files.mu.Unlock()
	if files.cached != nil && files.stamps[0].Unchanged(paths[0]) && files.stamps[1].Unchanged(paths[1]) {
		return files.cached, nil
	}
	files.cached = nil
	read := &grafts{parents: map[object.ID][]object.ID{}}
	for i, path := range paths {
		var err error
		if files.stamps[i], err = filestamp.Take(path); err != nil {
			return nil, err
		}
		lines, err := readIDLines(path, r.format)
		if err != nil {
			return nil, err
		}
		if path != r.shallowFile() {
			read.listed = lines
		}
		for _, ids := range lines {
			read.parents[ids[0]] = ids[1:]
			if path == r.shallowFile() {
				read.shallow = append(read.shallow, ids[0])
			}
		}
	}
	slices.SortFunc(read.shallow, object.ID.Compare)
	read.shallow = slices.Compact(read.shallow)
	files.cached = read
	return read, nil
}

func readIDLines(path string, format object.Format) (lines [][]object.ID, err error) {
	content, err := os.ReadFile(path)
	if filestamp.IsAbsent(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	for line := range strings.Lines(string(content)) {
		fields := strings.Fields(line)
		if len(fields) == 0 || line[0] == '#' {
			continue
		}
		ids := make([]object.ID, len(fields))
		for i, field := range fields {
			if ids[i], err = format.Parse(field); err != nil {
				return nil, fmt.Errorf("%s: %w", filepath.Base(path), err)
			}
		}
		lines = append(lines, ids)
	}
	return lines, nil
}
