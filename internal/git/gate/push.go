package gate

import (
	"context"
	"errors"
	"io"
	"slices"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/perm"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// ID names one push attempt. It is random.
type ID string

// Caller says who pushes where, and how. The standard-input command knows none of it.
type Caller struct {
	RepoID    ident.RepoID
	Repo      ident.Repo  // as it is stored
	User      ident.User  // empty: anonymous
	Access    perm.Access // the user's role, and the repository's settings
	FirstPush bool        // the repository was made for this push, and is deleted if nothing lands in it
	Protocol  ident.Protocol
	UserAgent string // the HTTP header, or else the client's agent capability
}

// Push is one attempt to change refs. One goroutine at a time may use it.
type Push struct {
	ID ID
	Caller
	Commands    []*Command // all of them, refused ones too, in the client's order
	Atomic      bool
	Options     []string     // nil unless the client asked for push-options
	Certificate *Certificate // nil unless the push is signed
	Scope       refs.Scope   // the namespace and the hidden refs

	// View is the repository as the push found it; in Inspect and BeforeRefs, with the quarantine; in
	// Finished, as the push left it. It is safe for concurrent use, until the gate's method returns.
	View *repo.Snapshot
	// Quarantine holds the pushed objects during Inspect; it is nil if there are none. Gates use [Push.QuarantineDir].
	Quarantine *repo.Quarantine
	Bytes      limits.Bytes // of the pack, once it is received
	Objects    int          // in the pack
	// ShallowRoots are the commits that the push adds to the repository's shallow file.
	ShallowRoots []object.ID

	// Messages shows text to the pusher as it is, and is safe for concurrent use.
	Messages io.Writer

	Controls

	state map[any]any // by *Key
}

// Controls are what gates ask of the push code for one push, in Authorize or Inspect.
type Controls struct {
	// MaxPack, if not zero, refuses a larger pack with MaxPackAdvice. Set it through [Push.LimitPack].
	MaxPack       limits.Bytes
	MaxPackAdvice string
	// Quotas are each asked for the bytes that the push adds to the repository, just before its objects migrate.
	Quotas []Claim
	// BeforeRefs functions run in order once the objects have migrated. They may refuse pending
	// commands or carry them out. An error refuses all that are pending. Having any costs a wait for the disk.
	BeforeRefs []func(context.Context) error
	// Watchers see each state of each ref transaction, with full ref names. An error while it is
	// preparing, or prepared (the refs are then locked), refuses all of that transaction.
	Watchers []func(context.Context, refs.State, []refs.Update) error
	// Fatal repeats the reason as a fatal error if every command is refused, for clients that
	// overlook the report.
	Fatal bool
	// OwnsHead says that a gate points HEAD: it does not follow the first branch, and its branch may
	// be deleted unless receive.denyDeleteCurrent is set.
	OwnsHead bool
	// Idempotent makes a command already true, rather than stale, if it loses a race to the same id.
	Idempotent bool
}

// Claim takes room from a quota, or refuses it. release is told whether the bytes may have been stored.
type Claim func(ctx context.Context, size limits.Bytes) (release func(stored bool), err error)

// QuarantineDir returns the absolute path of the pushed objects during Inspect; empty if there are none.
// A small push is in memory until a gate asks, so ask only for another program's sake.
func (p *Push) QuarantineDir() (string, error) {
	if p.Quarantine == nil {
		return "", nil
	}
	return p.Quarantine.Dir()
}

// LimitPack lowers the bound on the size of the pack. Call it in Authorize.
func (p *Push) LimitPack(size limits.Bytes, advice string) {
	if p.MaxPack == 0 || size < p.MaxPack {
		p.MaxPack, p.MaxPackAdvice = size, advice
	}
}

// Pending returns the commands that still await a verdict.
func (p *Push) Pending() []*Command {
	return slices.DeleteFunc(slices.Clone(p.Commands), func(c *Command) bool { return !c.Pending() })
}

// Alive reports whether some command may still land.
func (p *Push) Alive() bool {
	if p.Atomic && slices.ContainsFunc(p.Commands, func(c *Command) bool { return c.refusal != nil }) {
		return false
	}
	return slices.ContainsFunc(p.Commands, (*Command).Pending)
}

// Updates lists what the push changed, as redirected or rewritten by gates.
func (p *Push) Updates() []Update {
	var updates []Update
	for _, c := range p.Commands {
		updates = append(updates, c.Updates()...)
	}
	return updates
}

// Current is a ref's id in View, and the zero id if there is no such ref.
func (p *Push) Current(name refs.Name) object.ID {
	if ref, ok := p.View.Refs.Get(p.Scope.Qualify(name)); ok && !ref.ID.IsZero() {
		return ref.ID
	}
	return p.View.Format().Zero()
}

// Visibility returns a test for the refs that the pusher is shown, by a push or by a fetch.
// No verdict may depend on any other ref in a way that reveals it.
func (p *Push) Visibility() func(refs.Name) bool {
	fetch := refs.NewScope(p.View.Config, "uploadpack", "")
	return func(name refs.Name) bool {
		return p.Scope.Visible(p.Scope.Qualify(name)) || p.Scope.Prefix() == "" && fetch.Visible(name)
	}
}

// Forced reports whether a command moves a ref to anything but a descendant of its commit.
// Creations and deletions are not forced. It may be asked from Inspect on, and remembers its answer.
func (p *Push) Forced(ctx context.Context, c *Command) (bool, error) {
	if c.Old.IsZero() || c.New.IsZero() || c.Old == c.New {
		return false, nil
	}
	if c.forced == nil {
		forward, err := p.descends(ctx, c.Old, c.New)
		if err != nil {
			return false, err
		}
		c.forced = new(!forward)
	}
	return *c.forced, nil
}

func (p *Push) descends(ctx context.Context, ancestor, descendant object.ID) (bool, error) {
	for _, id := range []object.ID{ancestor, descendant} {
		kind, _, err := p.View.Stat(id)
		if err != nil && !errors.Is(err, object.ErrMissing) {
			return false, err
		}
		if kind != object.TypeCommit {
			return false, nil
		}
	}
	return p.View.IsAncestor(ctx, ancestor, descendant)
}
