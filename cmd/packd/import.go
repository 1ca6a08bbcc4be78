package main

import (
	"context"
	"fmt"
	"os"

	"packd/internal/base/ident"
	"packd/internal/base/progress"
	"packd/internal/git/importer"
	"packd/internal/git/repo"
	"packd/internal/host"
	"packd/internal/records/account"
	"packd/internal/server"
)

type repoImportCommand struct {
	Path   ident.Repo `arg:"" help:"The new repository's path."`
	Dir    string     `arg:"" type:"path" help:"A bare repository, or a checkout."`
	Public bool       `help:"Let anyone read it."`
	dataFlags
}

func (repoImportCommand) Help() string {
	return `Copies the refs and all that they reach, checking every object. A checkout's remote-tracking branches and stash stay behind. The source is not changed.

Examples:

	packd repo import team/app ~/src/app
	packd repo import team/lib /srv/git/lib.git --public`
}

func (c repoImportCommand) Run(ctx context.Context) error {
	if err := c.Path.CheckUnreserved(); err != nil {
		return err
	}
	source, err := importer.Open(c.Dir)
	if err != nil {
		return err
	}
	defer source.Close()
	creation := host.Creation{Format: source.Format(), Settings: account.Settings{Public: c.Public}, Fill: func(r *repo.Repo) error {
		bar := progress.New(os.Stderr, "Importing objects")
		defer bar.Close()
		return source.CopyTo(ctx, r, bar.Update)
	}}
	if err := c.use(ctx, func(d *server.Data) error { return d.Host.Create(ctx, c.Path, creation) }); err != nil {
		return err
	}
	fmt.Fprintf(os.Stderr, "Imported %s: %d refs\n", c.Path, len(source.Refs))
	if source.Skipped > 0 {
		fmt.Fprintf(os.Stderr, "Left behind: %d remote-tracking, stash or other personal refs\n", source.Skipped)
	}
	return nil
}
