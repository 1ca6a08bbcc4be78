package cluster

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"packd/internal/git/object"
	"packd/internal/git/repo"
	"packd/internal/store/cluster/ledger"
)

// shallowFile is the one setting that pushes change. It only grows, so copies merge by union.
const shallowFile ledger.SettingName = "shallow"

// applyShallow needs r.mu.
func (r *replica) applyShallow(opened *repo.Repo, state *ledger.State) error {
	if state.Settings == nil {
		return nil
	}
	r.shallow = state.Settings[shallowFile].Content
	var commits []object.ID
	for _, hex := range strings.Fields(r.shallow) {
		id, err := state.Format.Parse(hex)
		if err != nil {
			return err
		}
		commits = append(commits, id)
	}
	return opened.AddShallow(commits)
}

// unsharedShallow returns this node's file if it differs from the ledger's. It needs r.mu.
func (r *replica) unsharedShallow() (string, error) {
	local, err := os.ReadFile(filepath.Join(r.dir, string(shallowFile)))
	if errors.Is(err, fs.ErrNotExist) || string(local) == r.shallow {
		return "", nil
	}
	return string(local), err
}

func shareShallow(ctx context.Context, tx *ledger.Tx, local string) error {
	if local == "" {
		return nil
	}
	state, err := tx.Read(ctx, 0)
	if err != nil {
		return err
	}
	commits := slices.Concat(strings.Fields(local), strings.Fields(state.Settings[shallowFile].Content))
	slices.Sort(commits)
	tx.PutSetting(shallowFile, ledger.Setting{Content: strings.Join(slices.Compact(commits), "\n") + "\n"})
	return nil
}
