package server

import (
	"context"
	"errors"
	"fmt"
	"net/url"

	"packd/internal/base/ident"
	"packd/internal/records/account"
)

const firstAdminName ident.User = "admin"

// firstAdmin is the user whom a server with none makes for itself. Its methods do nothing on nil.
type firstAdmin struct {
	server *Server
	token  account.Secret
}

func (s *Server) makeFirstAdmin(ctx context.Context) (*firstAdmin, error) {
	if some, err := s.Data.Accounts.HasUsers(ctx); some || err != nil || s.welcome == nil {
		return nil, err
	}
	token, err := s.Data.Accounts.AddUser(ctx, firstAdminName, true, nil, account.TokenOptions{Label: "first run"})
	if errors.Is(err, account.ErrUserExists) { // another node was quicker
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	return &firstAdmin{s, token}, nil
}

// undo leaves the first run to a start that succeeds.
func (a *firstAdmin) undo(ctx context.Context) error {
	if a == nil {
		return nil
	}
	return a.server.Data.Accounts.RemoveUser(context.WithoutCancel(ctx), firstAdminName)
}

func (a *firstAdmin) announce() {
	if a == nil {
		return
	}
	remote, err := url.Parse(a.server.addresses.url() + "/" + string(firstAdminName) + "/first.git")
	if err != nil {
		return
	}
	remote.User = url.UserPassword(string(firstAdminName), string(a.token))
	fmt.Fprintf(a.server.welcome, `
Welcome to packd. It has made the user %[1]s, whose token is shown only this once.
In any Git repository, run:

    git push %[2]s HEAD:refs/heads/main

Pushing to a new path creates the repository. For another token: packd user token add %[1]s

`, firstAdminName, remote)
}
