// Package gate is the one interface through which a push is judged. Grants, rules, hooks, the
// policy service and GRASP each implement it; the push code knows none of them.
//
//	read commands -> Authorize -> quarantine: index, fsck, connectivity -> Inspect
//	              -> migrate objects -> ref transaction -> report -> Finished
package gate

import "context"

// Gate judges pushes, many at once. It refuses one command with [Command.Refuse], and all that are
// pending by returning an error: a [*Refusal] is shown to the pusher, any other is logged.
type Gate interface {
	// Authorize sees the commands before any pack data is stored.
	Authorize(context.Context, *Push) error
	// Inspect sees repository plus quarantine. Every pending command's history is whole and, under
	// the server, its Old was the ref's value a moment ago.
	Inspect(context.Context, *Push) error
	// Finished follows the report of every attempt, even one that was refused before this gate saw it:
	// [Push.Updates] lists what changed. The client waits for it, but cannot cancel it.
	Finished(context.Context, *Push)
}

// AllowAll passes everything. Embed it to implement only some of the three moments.
type AllowAll struct{}

// Authorize implements Gate.
func (AllowAll) Authorize(context.Context, *Push) error { return nil }

// Inspect implements Gate.
func (AllowAll) Inspect(context.Context, *Push) error { return nil }

// Finished implements Gate.
func (AllowAll) Finished(context.Context, *Push) {}

// Chain asks its gates in order, for as long as the push has something left to land.
type Chain []Gate

// Authorize implements Gate.
func (c Chain) Authorize(ctx context.Context, p *Push) error { return c.ask(ctx, p, Gate.Authorize) }

// Inspect implements Gate.
func (c Chain) Inspect(ctx context.Context, p *Push) error { return c.ask(ctx, p, Gate.Inspect) }

// Finished implements Gate.
func (c Chain) Finished(ctx context.Context, p *Push) {
	for _, g := range c {
		g.Finished(ctx, p)
	}
}

func (c Chain) ask(ctx context.Context, p *Push, moment func(Gate, context.Context, *Push) error) error {
	for _, g := range c {
		if !p.Alive() {
			break
		}
		if err := moment(g, ctx, p); err != nil {
			return err
		}
	}
	return nil
}

// Refusal says why a command may not land. Control characters in it are escaped before it is sent.
type Refusal struct {
	Reason string // a few words, which the client prints beside the ref
	Advice string // the details and what to do, on any number of lines; shown once for all refs that share it
}

func (r *Refusal) Error() string { return r.Reason }
