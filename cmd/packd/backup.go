package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"packd/internal/base/display"
	"packd/internal/base/progress"
	"packd/internal/datadir"
)

type backupCommand struct {
	Dir string `arg:"" type:"path" help:"A new or empty directory."`
	dataFlags
}

func (backupCommand) Help() string {
	return `The server may keep running. The copy is a data directory of its own: to restore, serve it or move it into place.

Examples:
  packd backup /backups/packd-monday
  packd serve --data /backups/packd-monday`
}

func (c backupCommand) Run(ctx context.Context) error {
	return c.useExisting(ctx, func(d *datadir.Dir) error {
		bar := progress.New(os.Stderr, "Copying repositories")
		result, err := d.Backup(ctx, c.Dir, bar.Update)
		bar.Close()
		if err != nil {
			return err
		}
		fmt.Printf("Backed up to %s: repositories %d, size %s\n", display.Safe(c.Dir), result.Repositories, result.Bytes)
		if len(result.Omitted) > 0 {
			return fmt.Errorf("these repositories could not be read, and are not in the backup:\n%w", errors.Join(result.Omitted...))
		}
		return nil
	})
}
