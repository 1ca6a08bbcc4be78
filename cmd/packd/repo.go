package main

import (
	"context"
	"errors"
	"fmt"

	"packd/internal/base/ident"
	"packd/internal/git/object"
	"packd/internal/host"
	"packd/internal/records/account"
	"packd/internal/server"
)

type repoCommand struct {
	Create repoCreateCommand `cmd:"" help:"Create an empty repository."`
	Import repoImportCommand `cmd:"" help:"Take in a local repository."`
	List   repoListCommand   `cmd:"" help:"List the repositories."`
	Set    repoSetCommand    `cmd:"" help:"Change a repository's settings."`
	Rename repoRenameCommand `cmd:"" help:"Move a repository to another path, with its settings and grants."`
	Remove repoRemoveCommand `cmd:"" help:"Delete a repository for good."`
	Grant  repoGrantCommand  `cmd:"" help:"Give a user a role in a repository."`
	Revoke repoRevokeCommand `cmd:"" help:"Take a user's role away."`
	Grants repoGrantsCommand `cmd:"" help:"List who has which role."`
}

func (repoCommand) Help() string {
	return `Examples:

	packd repo create team/app
	packd repo grant team/app alice write
	packd repo set team/app --public
	packd repo list --json`
}

type repoCreateCommand struct {
	Path         ident.Repo `arg:"" help:"The path, such as team/app."`
	Public       bool       `help:"Let anyone read it."`
	ObjectFormat string     `enum:"sha1,sha256" default:"sha1" help:"The hash that names its objects: sha1 or sha256."`
	dataFlags
}

func (c repoCreateCommand) Run(ctx context.Context) error {
	format, err := object.ParseFormat(c.ObjectFormat)
	if err = errors.Join(err, c.Path.CheckUnreserved()); err != nil {
		return err
	}
	return c.use(ctx, func(d *server.Data) error {
		return d.Host.Create(ctx, c.Path, host.Creation{Format: format, Settings: account.Settings{Public: c.Public}})
	})
}

type repoListCommand struct{ listFlags }

type repoListing struct {
	Path ident.Repo `json:"path"`
	account.Settings
}

func (c repoListCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *server.Data) error {
		paths, err := d.Host.List(ctx)
		if err != nil {
			return err
		}
		accessAt, err := d.Accounts.AccessTable(ctx, account.User{})
		if err != nil {
			return err
		}
		repos := make([]repoListing, len(paths))
		for i, path := range paths {
			repos[i] = repoListing{path, accessAt(path).Settings}
			repos[i].Public = repos[i].Public || path.IsNostr()
		}
		return printListing(c.listFlags, repos, []string{"PATH", "PUBLIC", "GIT-PUSH", "REFS-FOR"}, func(r repoListing) []string {
			return []string{string(r.Path), yesNo(r.Public), yesNo(r.GitPush), yesNo(r.RefsFor)}
		})
	})
}

type repoSetCommand struct {
	Path    ident.Repo `arg:"" help:"The repository."`
	Public  *bool      `negatable:"private" help:"Whether anyone may read it."`
	GitPush *bool      `negatable:"" help:"Whether anyone may push over git://, with no login, while it is public."`
	RefsFor *bool      `negatable:"" help:"Whether readers who are logged in may propose changes through refs/for/."`
	dataFlags
}

func (repoSetCommand) Help() string {
	return `Examples:

	packd repo set team/app --public --refs-for
	packd repo set team/app --private --no-refs-for`
}

func (c repoSetCommand) Run(ctx context.Context) error {
	change := account.SettingsChange{Public: c.Public, GitPush: c.GitPush, RefsFor: c.RefsFor}
	if change == (account.SettingsChange{}) {
		return errors.New("name a setting to change, such as --public or --private")
	}
	return c.manage(ctx, c.Path, func(d *server.Data) error { return d.Accounts.ChangeSettings(ctx, c.Path, change) })
}

// manage runs a command on a repository that exists and is not governed by Nostr events.
func (f dataFlags) manage(ctx context.Context, path ident.Repo, command func(*server.Data) error) error {
	if path.IsNostr() {
		return fmt.Errorf("%s is governed by its Nostr announcement, not by this command", path)
	}
	return f.use(ctx, func(d *server.Data) error {
		if err := d.Host.Require(ctx, path); err != nil {
			return err
		}
		return command(d)
	})
}

type repoRenameCommand struct {
	Path    ident.Repo `arg:"" help:"The repository."`
	NewPath ident.Repo `arg:"" help:"Its new path."`
	dataFlags
}

func (c repoRenameCommand) Run(ctx context.Context) error {
	if err := c.NewPath.CheckUnreserved(); err != nil {
		return err
	}
	return c.manage(ctx, c.Path, func(d *server.Data) error { return d.Host.Rename(ctx, c.Path, c.NewPath) })
}

type repoRemoveCommand struct {
	Path ident.Repo `arg:"" help:"The repository."`
	dataFlags
}

func (c repoRemoveCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *server.Data) error { return d.Host.Remove(ctx, c.Path) })
}

type repoGrantCommand struct {
	Path ident.Repo `arg:"" help:"The repository."`
	User ident.User `arg:"" help:"The user."`
	Role string     `arg:"" enum:"read,write,admin" help:"read, write or admin."`
	dataFlags
}

func (c repoGrantCommand) Run(ctx context.Context) error {
	grant := account.Grant{Repo: c.Path, User: c.User}
	if err := grant.Role.UnmarshalText([]byte(c.Role)); err != nil {
		return err
	}
	return c.manage(ctx, c.Path, func(d *server.Data) error { return d.Accounts.Grant(ctx, grant) })
}

type repoRevokeCommand struct {
	Path ident.Repo `arg:"" help:"The repository."`
	User ident.User `arg:"" help:"The user."`
	dataFlags
}

func (c repoRevokeCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *server.Data) error { return d.Accounts.Revoke(ctx, c.Path, c.User) })
}

type repoGrantsCommand struct {
	Path ident.Repo `arg:"" optional:"" help:"Only in this repository."`
	listFlags
}

func (c repoGrantsCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *server.Data) error {
		grants, err := d.Accounts.Grants(ctx, c.Path)
		if err == nil && c.Path != "" {
			err = d.Host.Require(ctx, c.Path)
		}
		if err != nil {
			return err
		}
		return printListing(c.listFlags, grants, []string{"PATH", "USER", "ROLE"}, func(g account.Grant) []string {
			return []string{string(g.Repo), string(g.User), g.Role.String()}
		})
	})
}
