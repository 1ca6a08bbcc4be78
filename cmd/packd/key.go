package main

import (
	"context"
	"fmt"
	"io"
	"os"

	"packd/internal/base/ident"
	"packd/internal/datadir"
	"packd/internal/records/account"
)

type keyCommand struct {
	Add    keyAddCommand    `cmd:"" help:"Register public keys, and print their fingerprints."`
	List   keyListCommand   `cmd:"" help:"List keys."`
	Remove keyRemoveCommand `cmd:"" help:"Remove a key."`
}

func (keyCommand) Help() string {
	return `SSH keys log in and sign. OpenPGP keys only sign.

Examples:

	packd user key add alice ~/.ssh/id_ed25519.pub
	gpg --export --armor alice@example.org | packd user key add alice -
	packd user key list alice`
}

func readKeys(files []string) (all []account.Key, err error) {
	for _, file := range files {
		var data []byte
		if file == "-" {
			data, err = io.ReadAll(os.Stdin)
		} else {
			data, err = os.ReadFile(file)
		}
		if err != nil {
			return nil, err
		}
		keys, err := account.ParseKeys(data)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", file, err)
		}
		all = append(all, keys...)
	}
	return all, nil
}

type keyAddCommand struct {
	Name  ident.User `arg:"" help:"The user."`
	Files []string   `arg:"" name:"file" type:"path" help:"Files of public SSH or OpenPGP keys; - is standard input."`
	dataFlags
}

func (c keyAddCommand) Run(ctx context.Context) error {
	keys, err := readKeys(c.Files)
	if err != nil {
		return err
	}
	return c.use(ctx, func(d *datadir.Dir) error {
		if err := d.AddKeys(ctx, c.Name, keys); err != nil {
			return err
		}
		for _, key := range keys {
			fmt.Println(key.Fingerprint, key.Comment)
		}
		return nil
	})
}

type keyListCommand struct {
	Name ident.User `arg:"" optional:"" help:"Only this user's."`
	listFlags
}

func (c keyListCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error {
		keys, err := d.Keys(ctx, c.Name)
		if err != nil {
			return err
		}
		return printListing(c.listFlags, keys, []string{"USER", "KIND", "FINGERPRINT", "COMMENT"}, func(k account.Key) []string {
			return []string{string(k.User), string(k.Kind), string(k.Fingerprint), k.Comment}
		})
	})
}

type keyRemoveCommand struct {
	Fingerprint account.Fingerprint `arg:"" help:"As the listing shows it."`
	dataFlags
}

func (c keyRemoveCommand) Run(ctx context.Context) error {
	return c.use(ctx, func(d *datadir.Dir) error { return d.RemoveKey(ctx, c.Fingerprint) })
}
