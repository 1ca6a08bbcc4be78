package datadir

import (
	"context"

	"packd/internal/base/ident"
	"packd/internal/gates/rules"
	"packd/internal/records/account"
)

// NewUser describes a user to add.
type NewUser struct {
	Name  ident.User
	Admin bool
	Keys  []account.Key
	Token account.TokenOptions
}

// AddUser adds a user, and returns their first token.
func (d *Dir) AddUser(ctx context.Context, u NewUser) (account.Secret, error) {
	return d.Accounts.AddUser(ctx, u.Name, u.Admin, u.Keys, u.Token)
}

// Users lists everyone.
func (d *Dir) Users(ctx context.Context) ([]account.User, error) { return d.Accounts.Users(ctx) }

// SetAdmin gives or takes a user's power over all repositories.
func (d *Dir) SetAdmin(ctx context.Context, name ident.User, admin bool) error {
	return d.Accounts.SetAdmin(ctx, name, admin)
}

// RenameUser renames a user in every record. It returns the labels of the rules that still have the old name.
func (d *Dir) RenameUser(ctx context.Context, from, to ident.User) (staleRules []string, err error) {
	if err := d.Accounts.RenameUser(ctx, from, to); err != nil || from.Is(to) {
		return nil, err
	}
	all := d.Config.Current().Rules
	for i := range all {
		if all[i].Names(from) {
			staleRules = append(staleRules, rules.Label(all, i))
		}
	}
	return staleRules, nil
}

// RemoveUser removes a user with their tokens, keys and grants.
func (d *Dir) RemoveUser(ctx context.Context, name ident.User) error {
	return d.Accounts.RemoveUser(ctx, name)
}

// AddToken makes another token for a user.
func (d *Dir) AddToken(ctx context.Context, name ident.User, options account.TokenOptions) (account.Secret, error) {
	return d.Accounts.AddToken(ctx, name, options)
}

// Tokens lists one user's tokens, or everyone's for an empty name.
func (d *Dir) Tokens(ctx context.Context, name ident.User) ([]account.Token, error) {
	if err := d.requireUserIfNamed(ctx, name); err != nil {
		return nil, err
	}
	return d.Accounts.Tokens(ctx, name)
}

// RevokeToken ends a token, given its id or the token itself.
func (d *Dir) RevokeToken(ctx context.Context, idOrSecret string) error {
	return d.Accounts.RevokeToken(ctx, idOrSecret)
}

// AddKeys registers keys for a user.
func (d *Dir) AddKeys(ctx context.Context, name ident.User, keys []account.Key) error {
	return d.Accounts.AddKeys(ctx, name, keys)
}

// Keys lists one user's keys, or everyone's for an empty name.
func (d *Dir) Keys(ctx context.Context, name ident.User) ([]account.Key, error) {
	if err := d.requireUserIfNamed(ctx, name); err != nil {
		return nil, err
	}
	return d.Accounts.Keys(ctx, name)
}

// RemoveKey removes a key.
func (d *Dir) RemoveKey(ctx context.Context, fingerprint account.Fingerprint) error {
	return d.Accounts.RemoveKey(ctx, fingerprint)
}

// requireUserIfNamed keeps a mistyped name from giving an empty listing.
func (d *Dir) requireUserIfNamed(ctx context.Context, name ident.User) (err error) {
	if name != ident.Anonymous {
		_, err = d.Accounts.User(ctx, name)
	}
	return err
}
