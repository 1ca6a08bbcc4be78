package datadir

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"packd/internal/base/ident"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/records/catalog"
)

// RepoChange names the settings to change. What is nil stays as it is.
type RepoChange struct {
	catalog.SettingsChange
	DefaultBranch *refs.Name // with or without refs/heads/
	Description   *string    // empty: none
}

// ChangeSettings sets some of a repository's settings. If it refuses one value, it changes nothing.
func (d *Dir) ChangeSettings(ctx context.Context, path ident.Repo, change RepoChange) error {
	e, err := d.findManaged(ctx, path)
	if err != nil {
		return err
	}
	if text := change.Description; text != nil && (!utf8.ValidString(*text) || strings.Contains(*text, "\x00")) {
		return errors.New("the description is not UTF-8 text")
	}
	if change.DefaultBranch != nil {
		if err := d.setDefaultBranch(ctx, e, *change.DefaultBranch); err != nil {
			return fmt.Errorf("set the default branch of %s: %w", e.Path, err)
		}
	}
	if change.Description != nil {
		if err := d.Store.SetDescription(ctx, e, descriptionFile(*change.Description)); err != nil {
			return fmt.Errorf("set the description of %s: %w", e.Path, err)
		}
	}
	if change.SettingsChange == (catalog.SettingsChange{}) {
		return nil
	}
	return d.Catalog.ChangeSettings(ctx, e, change.SettingsChange)
}

func descriptionFile(text string) []byte {
	text = strings.TrimSpace(text)
	if text == "" {
		return nil
	}
	return []byte(text + "\n")
}

func (d *Dir) setDefaultBranch(ctx context.Context, e catalog.Entry, branch refs.Name) error {
	if !branch.IsBranch() {
		branch = "refs/heads/" + branch
	}
	return d.View(ctx, e.ID, e.Path, func(view *repo.Snapshot) error {
		if err := checkDefaultBranch(view, branch); err != nil {
			return err
		}
		update := refs.Update{Name: refs.Head, Target: branch, SkipOldCheck: true}
		transaction := refs.Transaction{Updates: []refs.Update{update}, Message: "set the default branch"}
		return errors.Join(view.Repo().Commit(ctx, repo.Change{Transaction: transaction})...)
	})
}

// checkDefaultBranch takes a branch that does not exist only while there is no other, since clones would check out nothing.
func checkDefaultBranch(view *repo.Snapshot, branch refs.Name) error {
	if err := refs.CheckName(branch); err != nil {
		return err
	}
	if !refs.NewScope(view.Config, "uploadpack", "").Visible(branch) {
		return fmt.Errorf("hideRefs hides %s, and HEAD would show its commits", branch)
	}
	if _, exists := view.Refs.Get(branch); exists {
		return nil
	}
	for range view.Refs.All("refs/heads/") {
		return fmt.Errorf("there is no branch %s: push it first", strings.TrimPrefix(string(branch), "refs/heads/"))
	}
	return nil
}
