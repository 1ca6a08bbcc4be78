package main

import (
	"context"
	"fmt"
	"os"

	"packd/internal/base/ident"
	"packd/internal/datadir"
)

type clusterCommand struct {
	Import clusterImportCommand `cmd:"" help:"Move a single machine's data directory into the cluster."`
	Export clusterExportCommand `cmd:"" help:"Write the cluster out as a data directory of plain bare repositories."`
	Files  clusterFilesCommand  `cmd:"" help:"List a repository's config, hooks and other files that all nodes share."`
	Get    clusterGetCommand    `cmd:"" help:"Print one of those files."`
	Put    clusterPutCommand    `cmd:"" help:"Store one of those files."`
	Remove clusterRemoveCommand `cmd:"" help:"Delete one of those files."`
}

func (clusterCommand) Help() string {
	return `These need a [cluster] table in the configuration. Without --repo, files are the server-wide hooks.

Examples:

	packd cluster import /srv/old-packd
	packd cluster put hooks/pre-receive ./check.sh --repo team/app
	packd cluster get config --repo team/app
	packd cluster export /srv/copy`
}

// useCluster is use for commands that make no sense on one machine.
func (f dataFlags) useCluster(ctx context.Context, command func(datadir.Cluster) error) error {
	return f.use(ctx, func(d *datadir.Dir) error {
		cluster, err := d.Cluster()
		if err != nil {
			return err
		}
		return command(cluster)
	})
}

type clusterImportCommand struct {
	From string `arg:"" type:"existingdir" help:"The data directory of the stopped server. Its history is only read."`
	dataFlags
}

func (clusterImportCommand) Help() string {
	return "If it is interrupted, run it again: it goes on where it stopped."
}

func (c clusterImportCommand) Run(ctx context.Context) error {
	return c.useCluster(ctx, func(d datadir.Cluster) error { return d.Import(ctx, c.From, os.Stderr) })
}

type clusterExportCommand struct {
	To string `arg:"" type:"path" help:"A new or empty directory."`
	dataFlags
}

func (c clusterExportCommand) Run(ctx context.Context) error {
	return c.useCluster(ctx, func(d datadir.Cluster) error { return d.Export(ctx, c.To, os.Stderr) })
}

// ownerFlag says whose files a command is about.
type ownerFlag struct {
	Repo ident.Repo `placeholder:"PATH" help:"The repository. Default: none, for the server-wide hooks."`
}

type clusterFilesCommand struct {
	ownerFlag
	listFlags
}

func (c clusterFilesCommand) Run(ctx context.Context) error {
	return c.useCluster(ctx, func(d datadir.Cluster) error {
		files, err := d.Files(ctx, c.Repo)
		if err != nil {
			return err
		}
		return printListing(c.listFlags, files, []string{"NAME", "SIZE"}, func(f datadir.File) []string {
			return []string{string(f.Name), fmt.Sprint(f.Size)}
		})
	})
}

type fileName struct {
	Name datadir.FileName `arg:"" help:"config, description, hooks/NAME, info/attributes or info/grafts."`
}

type clusterGetCommand struct {
	fileName
	ownerFlag
	dataFlags
}

func (c clusterGetCommand) Run(ctx context.Context) error {
	return c.useCluster(ctx, func(d datadir.Cluster) error {
		content, err := d.ReadFile(ctx, c.Repo, c.Name)
		if err == nil {
			_, err = os.Stdout.Write(content)
		}
		return err
	})
}

type clusterPutCommand struct {
	fileName
	File string `arg:"" type:"existingfile" help:"The content. A hook is stored as executable."`
	ownerFlag
	dataFlags
}

func (c clusterPutCommand) Run(ctx context.Context) error {
	content, err := os.ReadFile(c.File)
	if err != nil {
		return err
	}
	return c.useCluster(ctx, func(d datadir.Cluster) error {
		return d.WriteFile(ctx, c.Repo, c.Name, content)
	})
}

type clusterRemoveCommand struct {
	fileName
	ownerFlag
	dataFlags
}

func (c clusterRemoveCommand) Run(ctx context.Context) error {
	return c.useCluster(ctx, func(d datadir.Cluster) error { return d.RemoveFile(ctx, c.Repo, c.Name) })
}
