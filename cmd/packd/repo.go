package main

import (
	"context"
	"errors"

	"packd/internal/base/ident"
	"packd/internal/base/perm"
	"packd/internal/datadir"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/records/account"
	"packd/internal/records/catalog"
)

type repoCommand struct {
	Create   repoCreateCommand   `cmd:"" help:"Create an empty repository."`
	Import   repoImportCommand   `cmd:"" help:"Take in a local repository."`
	List     repoListCommand     `cmd:"" help:"List the repositories."`
	Set      repoSetCommand      `cmd:"" help:"Change a repository's settings."`
	Rename   repoRenameCommand   `cmd:"" help:"Move a repository to another path, with all its records. The old path redirects."`
	Remove   repoRemoveCommand   `cmd:"" help:"Remove a repository. It can come back for a while."`
	Undelete repoUndeleteCommand `cmd:"" help:"Bring back a repository that was removed."`
	Adopt    repoAdoptCommand    `cmd:"" help:"Give a repository the records of one that was deleted by hand at its path."`
	Grant    repoGrantCommand    `cmd:"" help:"Give a user a role in a repository."`
	Revoke   repoRevokeCommand   `cmd:"" help:"Take a user's role away."`
	Grants   repoGrantsCommand   `cmd:"" help:"List who has which role."`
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
	if err != nil {
		return err
	}
	return c.use(ctx, func(d *datadir.Dir) error {
		return d.CreateRepo(ctx, c.Path, format, perm.Settings{Public: c.Public})
	})
}

type repoListCommand struct {
	Removed bool `help:"List the removed repositories that can come back instead."`
	listFlags
}

func (c repoListCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error {
		if c.Removed {
			return listRemoved(ctx, d, c.listFlags)
		}
		repos, err := d.Repos(ctx)
		if err != nil {
			return err
		}
		return printListing(c.listFlags, repos, []string{"PATH", "PUBLIC", "GIT-PUSH", "REFS-FOR"}, func(r datadir.Repo) []string {
			return []string{string(r.Path), yesNo(r.Public), yesNo(r.GitPush), yesNo(r.RefsFor)}
		})
	})
}

type repoSetCommand struct {
	Path    ident.Repo `arg:"" help:"The repository."`
	Public  *bool      `negatable:"private" help:"Whether anyone may read it."`
	GitPush *bool      `negatable:"" help:"Whether anyone may push over git://, with no login, while it is public."`
	RefsFor *bool      `negatable:"" help:"Whether readers who are logged in may propose changes through refs/for/."`

	DefaultBranch *refs.Name `placeholder:"BRANCH" help:"The branch that a clone checks out, and the pages show first."`
	Description   *string    `placeholder:"TEXT" help:"What the pages say of it. An empty text removes it."`
	dataFlags
}

func (repoSetCommand) Help() string {
	return `Examples:

	packd repo set team/app --public --refs-for
	packd repo set team/app --private --no-refs-for
	packd repo set team/app --default-branch develop --description "Billing service"`
}

func (c repoSetCommand) Run(ctx context.Context) error {
	change := datadir.RepoChange{
		SettingsChange: catalog.SettingsChange{Public: c.Public, GitPush: c.GitPush, RefsFor: c.RefsFor},
		DefaultBranch:  c.DefaultBranch,
		Description:    c.Description,
	}
	if change == (datadir.RepoChange{}) {
		return errors.New("name a setting to change, such as --public or --private")
	}
	return c.use(ctx, func(d *datadir.Dir) error { return d.ChangeSettings(ctx, c.Path, change) })
}

type repoRenameCommand struct {
	Path    ident.Repo `arg:"" help:"The repository."`
	NewPath ident.Repo `arg:"" help:"Its new path."`
	dataFlags
}

func (c repoRenameCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error {
		changes, err := d.RenameRepo(ctx, c.Path, c.NewPath)
		for _, change := range changes {
			if change.Applies {
				note("note: %s now applies to %s", change.Subject, c.NewPath)
			} else {
				note("warning: %s applied to %s, and does not apply to %s", change.Subject, c.Path, c.NewPath)
			}
		}
		return err
	})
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
	return c.use(ctx, func(d *datadir.Dir) error { return d.Grant(ctx, grant) })
}

type repoRevokeCommand struct {
	Path ident.Repo `arg:"" help:"The repository."`
	User ident.User `arg:"" help:"The user."`
	dataFlags
}

func (c repoRevokeCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error { return d.Revoke(ctx, c.Path, c.User) })
}

type repoGrantsCommand struct {
	Path ident.Repo `arg:"" optional:"" help:"Only in this repository."`
	listFlags
}

func (c repoGrantsCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error {
		grants, err := d.Grants(ctx, c.Path)
		if err != nil {
			return err
		}
		return printListing(c.listFlags, grants, []string{"PATH", "USER", "ROLE"}, func(g account.Grant) []string {
			return []string{string(g.Repo), string(g.User), g.Role.String()}
		})
	})
}
