// Package hooks is the gate that runs Git's server-side hooks, as githooks(5) describes them.
package hooks

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"packd/internal/git/gate"
	"packd/internal/git/refs"
)

// event is the name of a hook.
type event string

const (
	preReceive           event = "pre-receive"
	procReceive          event = "proc-receive"
	update               event = "update"
	referenceTransaction event = "reference-transaction"
	postReceive          event = "post-receive"
	postUpdate           event = "post-update"
)

// maxArgumentBytes keeps post-update's arguments within what an operating system passes on.
const maxArgumentBytes = 256 << 10

// Server holds what the server adds to Git's way of running hooks.
type Server struct {
	Dir     string        // of the hooks that run for every repository, before its own
	Timeout time.Duration // for each run of a hook
	Env     []string      // names of further variables that hooks inherit
	Log     *slog.Logger
}

// Gate runs hooks. Its zero value runs them as Git does: with the whole environment and no time limit.
type Gate struct {
	// Server, if not nil, returns the server's present settings.
	Server func() Server
}

// runner runs hooks for one push.
type runner struct {
	*gate.Push
	server *Server // nil in the standard-input command
}

func (g Gate) runner(p *gate.Push) runner {
	if g.Server == nil {
		return runner{Push: p}
	}
	return runner{Push: p, server: new(g.Server())}
}

// Authorize claims the commands that receive.procReceiveRefs gives to proc-receive.
func (g Gate) Authorize(_ context.Context, p *gate.Push) error {
	patterns := procPatterns(p.View.Config)
	for _, c := range p.Commands {
		if c.Pending() && patterns.match(c.Update) {
			c.Claimed = true
		}
	}
	return nil
}

// Inspect runs pre-receive, and arranges for the hooks that follow the migration.
func (g Gate) Inspect(ctx context.Context, p *gate.Push) error {
	r := g.runner(p)
	found, err := r.findAll(preReceive, update, referenceTransaction)
	if err != nil && r.server != nil { // the server logs it; otherwise the pusher reads it
		return fmt.Errorf("find the hooks: %w", err)
	}
	if err != nil {
		return err
	}
	if r.server != nil && len(found[preReceive])+len(found[update]) > 0 {
		r.warnOfForeign()
	}
	if err := r.preReceive(ctx, found[preReceive]); err != nil {
		return err
	}
	if slices.ContainsFunc(p.Commands, func(c *gate.Command) bool { return c.Claimed }) {
		p.BeforeRefs = append(p.BeforeRefs, r.procReceive)
	}
	if programs := found[update]; len(programs) > 0 {
		p.BeforeRefs = append(p.BeforeRefs, func(ctx context.Context) error { return r.update(ctx, programs) })
	}
	if programs := found[referenceTransaction]; len(programs) > 0 {
		p.Watchers = append(p.Watchers, func(ctx context.Context, state refs.State, updates []refs.Update) error {
			return r.referenceTransaction(ctx, programs, state, updates)
		})
	}
	return nil
}

// Finished runs post-receive and post-update, whose failures change nothing.
func (g Gate) Finished(ctx context.Context, p *gate.Push) {
	if !slices.ContainsFunc(p.Commands, func(c *gate.Command) bool { return len(c.Updates()) > 0 }) {
		return
	}
	r := g.runner(p)
	found, err := r.findAll(postReceive, postUpdate)
	if err != nil && r.server != nil { // the error may name the server's files
		r.server.Log.Error("could not find the hooks that follow a push", "push", r.ID, "repo", r.Repo, "error", err)
		r.printError("the push has landed, but its hooks did not run; tell the server's administrator about push %s", r.ID)
		return
	}
	if err != nil {
		r.printError("%v", err)
		return
	}
	if programs := found[postReceive]; len(programs) > 0 {
		_ = r.runAll(ctx, programs, call{input: updateLines(p.Updates()), env: r.pushEnv()})
	}
	if programs := found[postUpdate]; len(programs) > 0 {
		for _, names := range changedNames(p.Commands) {
			_ = r.runAll(ctx, programs, call{args: names})
		}
	}
}

func (r runner) preReceive(ctx context.Context, programs []program) error {
	if len(programs) == 0 {
		return nil
	}
	var updates []gate.Update
	for _, c := range r.Commands {
		// Git shows refused commands too. The server does not: their ids are unchecked, and could
		// have a hook display objects that the pusher may not see.
		if c.Pending() || r.server == nil && refs.CheckName(c.Ref) == nil {
			updates = append(updates, c.Update)
		}
	}
	quarantine, err := r.quarantineEnv()
	if err != nil {
		return err
	}
	err = r.runAll(ctx, programs, call{input: updateLines(updates), env: append(r.pushEnv(), quarantine...)})
	return r.refusal("pre-receive hook declined", err)
}

// update asks about deletions first unless the push is atomic, as that is the order of the changes.
func (r runner) update(ctx context.Context, programs []program) error {
	var first, second []*gate.Command
	for _, c := range r.Pending() {
		if c.IsDelete() && !r.Atomic {
			first = append(first, c)
		} else {
			second = append(second, c)
		}
	}
	for _, c := range append(first, second...) {
		err := r.runAll(ctx, programs, call{args: []string{string(c.Ref), c.Old.String(), c.New.String()}})
		if err == nil {
			continue
		}
		if ctx.Err() != nil {
			return ctx.Err()
		}
		r.printError("hook declined to update %s", c.Ref)
		c.Refuse("hook declined", r.advice(err))
		if r.Atomic {
			break
		}
	}
	return nil
}

func (r runner) referenceTransaction(ctx context.Context, programs []program, state refs.State, updates []refs.Update) error {
	canAbort := state == refs.Preparing || state == refs.Prepared
	if !canAbort {
		ctx = context.WithoutCancel(ctx)
	}
	var input []byte
	for _, u := range updates {
		input = fmt.Appendf(input, "%s %s %s\n", u.Old, u.New, u.Name)
	}
	err := r.runAll(ctx, programs, call{args: []string{string(state)}, input: input})
	if err == nil || !canAbort {
		return nil
	}
	r.printError("in '%v' phase, update aborted by the reference-transaction hook", state)
	return r.refusal("reference-transaction hook declined", err)
}

// refusal turns a hook's failure into a refusal of the push.
func (r runner) refusal(reason string, err error) error {
	if err == nil || errors.Is(err, context.Canceled) {
		return err
	}
	return &gate.Refusal{Reason: reason, Advice: r.advice(err)}
}

// advice is left to the hook itself in the standard-input command, whose output scripts may parse.
func (r runner) advice(err error) string {
	switch {
	case r.server == nil:
		return ""
	case errors.Is(err, errTimedOut):
		return "Push again, in smaller steps if you can, or ask the server's administrator."
	}
	return "Do what the hook's message above asks. If there is none, ask the server's administrator."
}

func (r runner) printError(format string, args ...any) {
	fmt.Fprintf(r.Messages, "error: %s\n", fmt.Sprintf(format, args...))
}

func updateLines(updates []gate.Update) []byte {
	var lines []byte
	for _, u := range updates {
		lines = append(u.Old.AppendHex(lines), ' ')
		lines = append(u.New.AppendHex(lines), ' ')
		lines = append(append(lines, u.Ref...), '\n')
	}
	return lines
}

// changedNames lists the refs of the commands that succeeded, in batches that fit a command line.
func changedNames(commands []*gate.Command) [][]string {
	const perArgument = 9 // a NUL and a pointer
	var batches [][]string
	room := 0
	for _, c := range commands {
		if len(c.Updates()) == 0 {
			continue
		}
		size := len(c.Ref) + perArgument
		if size > room {
			batches = append(batches, nil)
			room = maxArgumentBytes
		}
		last := len(batches) - 1
		batches[last] = append(batches[last], string(c.Ref))
		room -= size
	}
	return batches
}
