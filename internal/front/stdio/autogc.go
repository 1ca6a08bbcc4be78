package stdio

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"packd/internal/git/gate"
	"packd/internal/git/gitconfig"
	"packd/internal/git/maintain"
	"packd/internal/git/repo"
)

// autoGC merges packs after a push, since no server does so in the background. It never prunes:
// it cannot know who borrows from the repository.
type autoGC struct{ gate.AllowAll }

func (autoGC) Finished(ctx context.Context, p *gate.Push) {
	r := p.View.Repo()
	due, err := hasTooManyPacks(r)
	if err == nil && due && len(p.Updates()) > 0 {
		err = maintain.Run(ctx, r, maintain.Options{Quick: true, Yield: func() {}})
	}
	if err != nil {
		fmt.Fprintln(p.Messages, "warning: the repository was not repacked:", err)
	}
}

func hasTooManyPacks(r *repo.Repo) (bool, error) {
	config := gitconfig.NewReader(r.Config())
	onPush := config.Bool("receive.autogc", true)
	automatic := config.Bool("maintenance.auto", true)
	threshold := config.Int("gc.auto", 1)
	limit := config.Int("gc.autopacklimit", 50)
	if config.Err() != nil || !onPush || !automatic || threshold <= 0 || limit <= 0 {
		return false, config.Err()
	}
	entries, _ := os.ReadDir(r.PackDir()) // without the directory there are no packs
	for _, entry := range entries {
		if filepath.Ext(entry.Name()) == ".idx" {
			limit--
		}
	}
	return limit < 0, nil
}
