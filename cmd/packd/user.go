package main

import (
	"context"

	"packd/internal/base/ident"
	"packd/internal/datadir"
	"packd/internal/records/account"
)

type userCommand struct {
	Add    userAddCommand    `cmd:"" help:"Add a user, and print their first token."`
	List   userListCommand   `cmd:"" help:"List the users."`
	Set    userSetCommand    `cmd:"" help:"Make a user an admin, or no longer one."`
	Rename userRenameCommand `cmd:"" help:"Rename a user. All records follow; repositories keep their paths."`
	Remove userRemoveCommand `cmd:"" help:"Remove a user with their tokens, keys and grants. Repositories stay."`
	Token  tokenCommand      `cmd:"" help:"Add, list and revoke tokens."`
	Key    keyCommand        `cmd:"" help:"Add, list and remove SSH and OpenPGP keys."`
}

func (userCommand) Help() string {
	return `Examples:

	packd user add alice --ssh-key ~/.ssh/id_ed25519.pub
	packd user token add alice --label ci --expires 90d
	packd user list --json`
}

type userAddCommand struct {
	Name   ident.User `arg:"" help:"The login name."`
	Admin  bool       `help:"Let the user do anything in every repository."`
	SSHKey []string   `type:"path" sep:"none" placeholder:"FILE" help:"Register the public SSH keys in this file."`
	GPGKey []string   `type:"path" sep:"none" placeholder:"FILE" help:"Register the public OpenPGP keys in this file."`
	tokenFlags
	dataFlags
}

func (userAddCommand) Help() string {
	return `The token is printed alone on standard output, and cannot be shown again.

Examples:

	packd user add alice --ssh-key ~/.ssh/id_ed25519.pub
	token=$(packd user add deploy --expires 30d)`
}

func (c userAddCommand) Run(ctx context.Context) error {
	keys, err := readKeys(append(c.SSHKey, c.GPGKey...))
	if err != nil {
		return err
	}
	return c.use(ctx, func(d *datadir.Dir) error {
		token, err := d.AddUser(ctx, datadir.NewUser{Name: c.Name, Admin: c.Admin, Keys: keys, Token: c.options()})
		if err != nil {
			return err
		}
		return c.printToken(token)
	})
}

type userListCommand struct{ listFlags }

func (c userListCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error {
		users, err := d.Users(ctx)
		if err != nil {
			return err
		}
		return printListing(c.listFlags, users, []string{"NAME", "ADMIN", "CREATED"}, func(u account.User) []string {
			return []string{string(u.Name), yesNo(u.Admin), date(u.Created)}
		})
	})
}

type userSetCommand struct {
	Name  ident.User `arg:"" help:"The user."`
	Admin bool       `required:"" negatable:"" help:"Whether the user may do anything in every repository."`
	dataFlags
}

func (c userSetCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error { return d.SetAdmin(ctx, c.Name, c.Admin) })
}

type userRenameCommand struct {
	Name    ident.User `arg:"" help:"The user."`
	NewName ident.User `arg:"" help:"The new login name."`
	dataFlags
}

func (c userRenameCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error {
		stale, err := d.RenameUser(ctx, c.Name, c.NewName)
		for _, rule := range stale {
			note("warning: rule %s still has %s in push_users: change it to %s in %s", rule, c.Name, c.NewName, d.Config.Source().Path)
		}
		return err
	})
}

type userRemoveCommand struct {
	Name ident.User `arg:"" help:"The user."`
	dataFlags
}

func (c userRemoveCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error { return d.RemoveUser(ctx, c.Name) })
}
