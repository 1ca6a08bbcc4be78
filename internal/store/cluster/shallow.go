package cluster

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"packd/internal/git/object"
	"packd/internal/git/repo"
	"packd/internal/store/cluster/ledger"
)

// shallowFile is the one setting that pushes and pruning change. A node shares what it has added and
// removed since it last read the ledger's.
const shallowFile ledger.SettingName = "shallow"

// shallowEdit is a change to the shallow file, whose lines are ids in hexadecimal.
type shallowEdit struct{ added, removed []string }

func diffShallow(before, after string) shallowEdit {
	return shallowEdit{added: linesOnlyIn(after, before), removed: linesOnlyIn(before, after)}
}

func linesOnlyIn(one, other string) []string {
	inOther := map[string]bool{}
	for line := range strings.FieldsSeq(other) {
		inOther[line] = true
	}
	return slices.DeleteFunc(strings.Fields(one), func(line string) bool { return inOther[line] })
}

func parseIDs(format object.Format, lines []string) (ids []object.ID, err error) {
	for _, hex := range lines {
		id, err := format.Parse(hex)
		if err != nil {
			return nil, fmt.Errorf("read the list of shallow commits: %w", err)
		}
		ids = append(ids, id)
	}
	return ids, nil
}

// addShallow adds the ledger's entries, before the refs that need them move.
func addShallow(opened *repo.Repo, state *ledger.State) error {
	commits, err := parseIDs(state.Format, strings.Fields(state.Settings[shallowFile].Content))
	if err != nil {
		return err
	}
	return opened.AddShallow(commits)
}

// removeShallow removes the entries that the ledger no longer has, after the refs have moved. It needs r.mu.
func (r *replica) removeShallow(opened *repo.Repo, state *ledger.State, first bool) (err error) {
	if state.Settings == nil {
		return nil
	}
	known, shared := r.shallow, state.Settings[shallowFile].Content
	if first { // the file may be left from an earlier run
		if known, err = r.localShallow(); err != nil {
			return err
		}
	}
	commits, err := parseIDs(state.Format, linesOnlyIn(known, shared))
	if err != nil {
		return err
	}
	if err := opened.RemoveShallow(commits); err != nil {
		return err
	}
	r.shallow = shared
	return nil
}

func (r *replica) localShallow() (string, error) {
	content, err := os.ReadFile(filepath.Join(r.dir, string(shallowFile)))
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return string(content), err
}

// unsharedShallow needs r.mu.
func (r *replica) unsharedShallow() (shallowEdit, error) {
	local, err := r.localShallow()
	return diffShallow(r.shallow, local), err
}

func shareShallow(ctx context.Context, tx *ledger.Tx, edit shallowEdit) error {
	if len(edit.added)+len(edit.removed) == 0 {
		return nil
	}
	state, err := tx.Read(ctx, 0)
	if err != nil {
		return err
	}
	commits := append(linesOnlyIn(state.Settings[shallowFile].Content, strings.Join(edit.removed, "\n")), edit.added...)
	slices.Sort(commits)
	var content strings.Builder
	for _, hex := range slices.Compact(commits) {
		content.WriteString(hex + "\n")
	}
	tx.PutSetting(shallowFile, ledger.Setting{Content: content.String()})
	return nil
}
