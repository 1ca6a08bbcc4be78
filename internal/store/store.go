// Package store is the interface to where repositories are kept: on this machine's disk, or in a
// cluster. Nothing above it knows which. It checks no access.
package store

import (
	"cmp"
	"context"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/perm"
	"packd/internal/gates/hooks"
	"packd/internal/git/gate"
	"packd/internal/git/maintain"
	"packd/internal/git/object"
	"packd/internal/git/repo"
	"packd/internal/nostr"
	"packd/internal/records/catalog"
	"packd/internal/records/lfs"
)

// Store holds repositories, and keeps the catalog in step with them. Each change is whole or not at
// all, across a crash too. A missing repository, or an entry that is out of date, is fs.ErrNotExist;
// a path that is taken is fs.ErrExist.
type Store interface {
	// Find returns the live repository that a path means, in any case. It follows no redirect.
	Find(context.Context, ident.Repo) (catalog.Entry, error)
	// List returns the live repositories, sorted. One that was copied in has no ID until Find has returned it.
	List(context.Context) ([]catalog.Entry, error)
	// Open opens a live repository, with every push that was acknowledged before the call.
	Open(context.Context, catalog.Entry) (*Handle, error)

	Create(context.Context, Creation) error
	// Rename moves a live repository.
	Rename(ctx context.Context, e catalog.Entry, to ident.Repo) error
	// Remove frees a live repository's path, and keeps the repository for Undelete.
	Remove(context.Context, catalog.Entry) error
	Undelete(context.Context, catalog.Entry) error
	// Delete deletes a repository in any state, with its records.
	Delete(context.Context, catalog.Entry) error
	// DeleteIfEmpty deletes a live repository unless it has a ref.
	DeleteIfEmpty(context.Context, catalog.Entry) error
	// SetDescription replaces a live repository's description file.
	SetDescription(ctx context.Context, e catalog.Entry, content []byte) error
	// Reconcile brings the catalog up to date with what was done by hand, or cut short by a crash.
	Reconcile(context.Context) error

	// Maintain repacks, prunes and indexes a live repository.
	Maintain(context.Context, catalog.Entry, maintain.Options) error
	// LocalRepos returns the directories of the live repositories that are on this machine's disk.
	LocalRepos(context.Context) (map[ident.Repo]string, error)
	// SetLimits applies to repositories from their next Open on.
	SetLimits(limits.Limits)

	// LFSContent holds the bytes of LFS objects.
	LFSContent() lfs.Content
	// HooksDir holds the server-wide hooks.
	HooksDir() string
	// OwnHooks lists the live repositories that have hooks of their own, sorted.
	OwnHooks(context.Context) ([]RepoHooks, error)
	// WrapHooks surrounds the gate that runs hooks with whatever they need here.
	WrapHooks(hooks gate.Gate) gate.Gate

	// Start prepares a server's use of the store, before any other.
	Start(context.Context, StartOptions) (Service, error)
	// Peers connects to the other nodes' relays. It returns nil if there can be no other node.
	Peers(context.Context) (Peers, error)
	Close() error
}

// Creation describes a new repository.
type Creation struct {
	ID       ident.RepoID // empty: a new one
	Path     ident.Repo
	Format   object.Format
	Settings perm.Settings
	Records  catalog.InitFunc // may be nil
	// Fill, if set, gives the repository its content before anyone can see it.
	Fill func(*repo.Repo) error
}

// Entry returns the repository's first entry in the catalog.
func (c Creation) Entry() catalog.Entry {
	return catalog.Entry{ID: cmp.Or(c.ID, ident.NewRepoID()), Path: c.Path, State: catalog.Creating, Settings: c.Settings}
}

// FillDir runs Fill on the empty repository in dir.
func (c Creation) FillDir(dir string) error {
	if c.Fill == nil {
		return nil
	}
	r, err := repo.Open(dir, repo.Options{Limits: limits.None()})
	if err != nil {
		return err
	}
	defer r.Close()
	return c.Fill(r)
}

// RepoHooks are one repository's own hooks.
type RepoHooks struct {
	Path     ident.Repo
	Hooks    []hooks.Own
	CopiedIn bool // the repository has not been used here yet
}

// StartOptions describe the server, so that a store can refuse to ignore data or hooks of another kind.
type StartOptions struct {
	HasUsers      bool
	HooksDirIsSet bool // in the configuration
}

// Service is what a server must do for its store.
type Service struct {
	Checks []Check
	// Sweep clears up. It is to be called at the start, and then after each SweepInterval.
	Sweep         func(context.Context) error
	SweepInterval time.Duration
}

// Check is a condition of a server's health. Anyone may see its name.
type Check struct {
	Name string
	Run  func(context.Context) error
}

// Peers are the Nostr relays of the other nodes.
type Peers interface {
	// Lock keeps them from taking the same key.
	Lock(ctx context.Context, key string) (unlock func(), err error)
	NotifyStored(context.Context, nostr.ID)
	NotifyEphemeral(context.Context, *nostr.Event)
	// Listen passes their notifications to relay until ctx ends.
	Listen(ctx context.Context, relay Relay)
	Close() error
}

// Relay receives the other nodes' events.
type Relay interface {
	OnStored(context.Context, nostr.ID) error
	OnEphemeral(*nostr.Event)
}
