package push

import (
	"bufio"
	"cmp"
	"context"
	"crypto/rand"
	"io"

	"packd/internal/base/throttle"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// peer is where a push comes from.
type peer interface {
	io.Writer            // shows a message
	pack() *bufio.Reader // nil if none follows
	received()           // the pack's last byte has been read
	progress(done, total int)
}

// attempt is the state of one push.
type attempt struct {
	*service
	*gate.Push
	peer    peer
	gate    gate.Gate
	trusted bool // may build on objects that no visible ref reaches

	claimed     []*gate.Command // their checks are deferred while a gate claims them
	checkedOut  map[refs.Name]bool
	quarantine  *repo.Quarantine
	claims      []func(stored bool) // on the quotas, from the migration until the refs have moved
	shallow     []object.ID         // the client's shallow commits
	unpackError string
	warnings    int
	logged      bool
	committed   bool // every ref of its last transaction has moved
	after       *repo.Snapshot
}

// attemptOptions are what differs between a client's push and Apply's.
type attemptOptions struct{ atomic, trusted bool }

func (s *service) newAttempt(r *request, from peer, opts attemptOptions) *attempt {
	commands := make([]*gate.Command, len(r.commands))
	for i, update := range r.commands {
		commands[i] = gate.NewCommand(update)
	}
	caller := s.opts.Caller
	if caller.UserAgent == "" {
		caller.UserAgent, _ = r.capabilities.Value("agent")
	}
	p := &gate.Push{
		ID: cmp.Or(s.opts.ID, gate.ID(rand.Text())), Caller: caller, Scope: s.scope, View: s.view, Messages: from,
		Commands: commands, Atomic: opts.atomic, Options: r.options,
	}
	g := s.opts.Gate
	if g == nil {
		g = gate.AllowAll{}
	}
	return &attempt{service: s, Push: p, peer: from, gate: g, trusted: opts.trusted, shallow: r.shallow}
}

// step is one stage of a push. It refuses single commands itself; its error refuses all that are pending.
type step func(context.Context) error

// run takes the push as far as it can go, and leaves every command refused or finished.
func (a *attempt) run(ctx context.Context) {
	steps := []step{
		a.checkNames,
		a.authorize, // the gate sees the commands
		a.checkCommands,
		a.receive, // into quarantine: index and fsck
		a.connect,
		a.checkHistories,
		a.inspect, // the gate sees the objects
		a.migrate,
		a.endHeavyWork,
		a.beforeRefs, // the gate's last chance to refuse
		a.moveRefs,
	}
	if a.opts.GitDefaults { // Git applies the repository's settings only after pre-receive
		steps = []step{
			a.checkNames, a.authorize, a.receive, a.connect, a.inspect,
			a.checkCommands, a.checkHistories, a.migrate, a.beforeRefs, a.moveRefs,
		}
	}
	for _, step := range steps {
		if !a.Alive() {
			break
		}
		if err := step(ctx); err != nil {
			a.refusePending(a.explain(err))
		}
	}
	a.refusePending(gate.Refusal{Reason: "atomic push failure"}) // only that leaves commands pending
	a.explainIfMoved()
	a.closeQuarantine()
}

func (a *attempt) authorize(ctx context.Context) error {
	return a.fromGate("authorize the commands", a.gate.Authorize(ctx, a.Push))
}

func (a *attempt) inspect(ctx context.Context) error {
	return a.fromGate("inspect the pushed objects", a.gate.Inspect(ctx, a.Push))
}

// endHeavyWork gives up the slot and the turn: what follows takes locks, and waits for the disk.
func (a *attempt) endHeavyWork(ctx context.Context) error {
	throttle.Unpace(ctx)
	if a.opts.Migrated != nil {
		a.opts.Migrated()
	}
	return nil
}

func (a *attempt) beforeRefs(ctx context.Context) error {
	for _, act := range a.BeforeRefs {
		if !a.Alive() {
			return nil
		}
		if err := act(ctx); err != nil {
			return a.fromGate("run a gate before the refs move", err)
		}
		if err := a.checkReleased(ctx); err != nil {
			return err
		}
	}
	for _, c := range a.claimed {
		c.Claimed = false
	}
	return a.checkReleased(ctx)
}

// finished shows the gate the outcome, and the repository as it now is.
func (a *attempt) finished(ctx context.Context) {
	snapshot := a.repo.RefSnapshot
	if a.committed && len(a.Watchers) == 0 { // which may move refs of their own
		snapshot = a.repo.SnapshotAfterCommit
	}
	if after, err := snapshot(); err != nil {
		a.logFailure(inStep("read the refs after the push", err))
	} else {
		a.after, a.View = after, after
	}
	a.gate.Finished(context.WithoutCancel(ctx), a.Push)
}

func (a *attempt) refusePending(refusal gate.Refusal) {
	for _, c := range a.Commands {
		if c.Pending() {
			c.Refuse(refusal.Reason, refusal.Advice)
		}
	}
}

func (a *attempt) closeQuarantine() {
	if a.quarantine != nil {
		a.quarantine.Close()
		a.quarantine, a.Quarantine, a.View = nil, nil, a.view
	}
	a.endClaims(true) // only now is a queued pack either stored or withdrawn
}

// close also cleans up after a gate that panics.
func (a *attempt) close() {
	a.closeQuarantine()
	if a.after != nil {
		a.after.Close()
	}
}
