package main

import (
	"context"
	"os"

	"packd/internal/base/ident"
	"packd/internal/base/perm"
	"packd/internal/base/progress"
	"packd/internal/datadir"
)

type repoImportCommand struct {
	Path   ident.Repo `arg:"" help:"The new repository's path."`
	Dir    string     `arg:"" type:"path" help:"A bare repository, or a checkout."`
	Public bool       `help:"Let anyone read it."`
	dataFlags
}

func (repoImportCommand) Help() string {
	return `Copies the refs and all that they reach, checking every object, with the default branch and the description. A checkout's remote-tracking branches and stash stay behind. The source is not changed.

Examples:

	packd repo import team/app ~/src/app
	packd repo import team/lib /srv/git/lib.git --public`
}

func (c repoImportCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error {
		bar := progress.New(os.Stderr, "Importing objects")
		imported, err := d.ImportRepo(ctx, c.Path, c.Dir, perm.Settings{Public: c.Public}, bar.Update)
		bar.Close()
		if err != nil {
			return err
		}
		for _, warning := range imported.Warnings {
			note("warning: %s", warning)
		}
		note("Imported %s: %d refs", c.Path, imported.Refs)
		if imported.Skipped > 0 {
			note("Left behind: %d remote-tracking, stash or other personal refs", imported.Skipped)
		}
		return nil
	})
}
