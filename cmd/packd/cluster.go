package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/server"
	"packd/internal/store/cluster/ledger"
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
func (f dataFlags) useCluster(ctx context.Context, command func(*server.Data) error) error {
	return f.use(ctx, func(d *server.Data) error {
		if d.Cluster == nil {
			return fmt.Errorf("%s has no [cluster] table", d.Config.Source().Path)
		}
		return command(d)
	})
}

type clusterImportCommand struct {
	From string `arg:"" type:"existingdir" help:"The data directory of the stopped server. Its repositories are only read."`
	dataFlags
}

func (clusterImportCommand) Help() string {
	return "If it is interrupted, run it again: it goes on where it stopped."
}

func (c clusterImportCommand) Run(ctx context.Context) error {
	return c.useCluster(ctx, func(d *server.Data) error { return d.ImportMachine(ctx, c.From, os.Stderr) })
}

type clusterExportCommand struct {
	To string `arg:"" type:"path" help:"A new or empty directory."`
	dataFlags
}

func (c clusterExportCommand) Run(ctx context.Context) error {
	return c.useCluster(ctx, func(d *server.Data) error { return d.ExportMachine(ctx, c.To, os.Stderr) })
}

// ownerFlag says whose files a command is about.
type ownerFlag struct {
	Repo ident.Repo `placeholder:"PATH" help:"The repository. Default: none, for the server-wide hooks."`
}

func (f ownerFlag) owner(ctx context.Context, d *server.Data) (ident.Repo, error) {
	if f.Repo == "" {
		return ledger.Everywhere, nil
	}
	return f.Repo, d.Host.Require(ctx, f.Repo)
}

func (f ownerFlag) files(ctx context.Context, d *server.Data) (ledger.Settings, error) {
	owner, err := f.owner(ctx, d)
	if err != nil {
		return nil, err
	}
	return d.Cluster.Settings(ctx, owner)
}

func (f ownerFlag) change(ctx context.Context, d *server.Data, name ledger.SettingName, file *ledger.Setting) error {
	if f.Repo == "" && !isHook(name) {
		return errors.New("only hooks/NAME can be server-wide: name a repository with --repo")
	}
	owner, err := f.owner(ctx, d)
	if err != nil {
		return err
	}
	return d.Cluster.ChangeSetting(ctx, owner, name, file)
}

func isHook(name ledger.SettingName) bool { return strings.HasPrefix(string(name), "hooks/") }

type clusterFilesCommand struct {
	ownerFlag
	listFlags
}

type fileListing struct {
	Name ledger.SettingName `json:"name"`
	Size int                `json:"size"`
}

func (c clusterFilesCommand) Run(ctx context.Context) error {
	return c.useCluster(ctx, func(d *server.Data) error {
		files, err := c.files(ctx, d)
		if err != nil {
			return err
		}
		var listing []fileListing
		for _, name := range slices.Sorted(maps.Keys(files)) {
			listing = append(listing, fileListing{name, len(files[name].Content)})
		}
		return printListing(c.listFlags, listing, []string{"NAME", "SIZE"}, func(f fileListing) []string {
			return []string{string(f.Name), fmt.Sprint(f.Size)}
		})
	})
}

type fileName struct {
	Name ledger.SettingName `arg:"" help:"config, description, hooks/NAME, info/attributes or info/grafts."`
}

type clusterGetCommand struct {
	fileName
	ownerFlag
	dataFlags
}

func (c clusterGetCommand) Run(ctx context.Context) error {
	return c.useCluster(ctx, func(d *server.Data) error {
		files, err := c.files(ctx, d)
		if err != nil {
			return err
		}
		file, ok := files[c.Name]
		if !ok {
			return fmt.Errorf("there is no file %s; `packd cluster files` lists them", c.Name)
		}
		_, err = os.Stdout.WriteString(file.Content)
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
	return c.useCluster(ctx, func(d *server.Data) error {
		return c.change(ctx, d, c.Name, &ledger.Setting{Content: string(content), Executable: isHook(c.Name)})
	})
}

type clusterRemoveCommand struct {
	fileName
	ownerFlag
	dataFlags
}

func (c clusterRemoveCommand) Run(ctx context.Context) error {
	return c.useCluster(ctx, func(d *server.Data) error { return c.change(ctx, d, c.Name, nil) })
}
