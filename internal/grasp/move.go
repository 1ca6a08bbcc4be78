package grasp

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"packd/internal/base/ident"
	"packd/internal/base/perm"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/push"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
	"packd/internal/nostr"
	"packd/internal/records/database"
)

// A move is an atomic push that an event asks for, with no client.
type move struct {
	target  ident.Repo
	updates []gate.Update
	missing []object.ID // tips to be copied from source
	source  ident.Repo
}

func (m move) equal(other move) bool {
	return m.target == other.target && slices.Equal(m.updates, other.updates)
}

// run takes moves through the whole gate as their author's pushes, and returns why one was refused.
// Once the gate has passed a move, it runs the remaining ones before it lands. So none lands unless
// all have passed, and the last lands first.
func (s *Service) run(ctx context.Context, author nostr.PubKey, moves []move) (refusal string, err error) {
	if len(moves) == 0 {
		return "", nil
	}
	m := moves[0]
	var restErr error
	gates := gate.Chain{s.Gate(), inspectGate{inspect: func() error {
		if refusal, restErr = s.run(ctx, author, moves[1:]); refusal != "" {
			return &gate.Refusal{Reason: "another part of the state was refused", Advice: refusal}
		}
		return restErr
	}}}
	p, err := s.push(ctx, author, m, gates)
	switch {
	case err != nil:
		return "", err
	case restErr != nil || refusal != "":
		return refusal, restErr
	}
	return describeRefusal(p), ctx.Err() // a cancelled push is an error, not a refusal
}

// inspectGate is a gate that runs a function once the gates before it have inspected a push.
type inspectGate struct {
	gate.AllowAll
	inspect func() error
}

func (g inspectGate) Inspect(context.Context, *gate.Push) error { return g.inspect() }

func (s *Service) push(ctx context.Context, author nostr.PubKey, m move, gates gate.Gate) (*gate.Push, error) {
	target, err := s.open(ctx, m.target)
	if err != nil {
		return nil, err
	}
	defer target.Close()
	change := push.Change{Updates: m.updates, Atomic: true}
	if len(m.missing) > 0 {
		var writing sync.WaitGroup
		defer writing.Wait()
		reader, writer := io.Pipe()
		defer reader.Close() // ends the writer if the push stops reading
		change.Pack = reader
		writing.Go(func() { writer.CloseWithError(s.writePack(ctx, writer, m)) })
	}
	caller := gate.Caller{RepoID: target.ID, Repo: target.Path, User: ident.User(author.Npub()), Protocol: ident.Nostr, Access: perm.Nostr}
	return push.Apply(ctx, target.Repo, change, push.Options{Gate: gates, Caller: caller, Log: s.Log, PublicReason: database.Outage})
}

// describeRefusal picks the refusal that caused the others.
func describeRefusal(p *gate.Push) string {
	refused := keep(p.Commands, func(c *gate.Command) bool { return c.Refusal() != nil })
	if len(refused) == 0 {
		return ""
	}
	cause := refused[max(0, slices.IndexFunc(refused, func(c *gate.Command) bool { return !isAtomicFailure(c.Refusal()) }))]
	advice, _, _ := strings.Cut(cause.Refusal().Advice, "\n")
	if advice != "" {
		advice = " (" + advice + ")"
	}
	return fmt.Sprintf("%s: %s%s", cause.Ref, cause.Refusal().Reason, advice)
}

func isAtomicFailure(r *gate.Refusal) bool {
	return r.Advice == "" && strings.HasPrefix(r.Reason, "atomic ")
}

func refValue(view *repo.Snapshot, name refs.Name) object.ID {
	ref, _ := view.Refs.Get(name)
	return ref.ID
}
