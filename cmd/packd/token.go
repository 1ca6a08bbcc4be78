package main

import (
	"context"
	"fmt"

	"packd/internal/base/ident"
	"packd/internal/datadir"
	"packd/internal/records/account"
)

type tokenCommand struct {
	Add    tokenAddCommand    `cmd:"" help:"Print a new token for a user."`
	List   tokenListCommand   `cmd:"" help:"List tokens, by their ids."`
	Revoke tokenRevokeCommand `cmd:"" help:"End a token at once."`
}

func (tokenCommand) Help() string {
	return `Examples:

	packd user token add alice --label laptop --expires 90d
	packd user token list alice
	packd user token revoke 5f1c0a9be2d4`
}

type tokenFlags struct {
	Label   string `placeholder:"TEXT" help:"Say what the token is for."`
	Expires expiry `placeholder:"TIME" help:"End the token after this long, such as 12h, 90d, 6mo or 1y, or after a date, such as 2030-03-31. Default: never."`
}

func (f tokenFlags) options() account.TokenOptions {
	return account.TokenOptions{Label: f.Label, Expires: f.Expires.at}
}

// printToken leaves the token alone on standard output.
func (f tokenFlags) printToken(token account.Secret) error {
	if _, err := fmt.Println(token); err != nil {
		return err
	}
	if !f.Expires.at.IsZero() {
		note("The token expires on %s.", f.Expires.at.Local().Format("2006-01-02 at 15:04:05 MST"))
	}
	return nil
}

type tokenAddCommand struct {
	Name ident.User `arg:"" help:"The user."`
	tokenFlags
	dataFlags
}

func (c tokenAddCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error {
		token, err := d.AddToken(ctx, c.Name, c.options())
		if err != nil {
			return err
		}
		return c.printToken(token)
	})
}

type tokenListCommand struct {
	Name ident.User `arg:"" optional:"" help:"Only this user's."`
	listFlags
}

func (c tokenListCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error {
		tokens, err := d.Tokens(ctx, c.Name)
		if err != nil {
			return err
		}
		return printListing(c.listFlags, tokens, []string{"ID", "USER", "CREATED", "EXPIRES", "LABEL"}, func(t account.Token) []string {
			return []string{string(t.ID), string(t.User), date(t.Created), date(t.Expires), t.Label}
		})
	})
}

type tokenRevokeCommand struct {
	ID string `arg:"" help:"The token's id, or the token itself."`
	dataFlags
}

func (c tokenRevokeCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error { return d.RevokeToken(ctx, c.ID) })
}
