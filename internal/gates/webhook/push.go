package webhook

import (
	"context"

	"packd/internal/base/ident"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// Push is how a push is described to webhooks and to the policy service.
type Push struct {
	ID          gate.ID        `json:"id"`
	Repo        ident.Repo     `json:"repo"`
	User        ident.User     `json:"user"`
	Protocol    ident.Protocol `json:"protocol"`
	Options     []string       `json:"options"`
	Certificate *Certificate   `json:"certificate"`
	Updates     []Update       `json:"updates"`
}

// Update is the move of one ref. A creation's Old and a deletion's New are all zeros.
type Update struct {
	Ref       refs.Name `json:"ref"`
	Old       object.ID `json:"old"`
	New       object.ID `json:"new"`
	Forced    bool      `json:"forced"`
	Requested refs.Name `json:"requested_ref,omitempty"` // what the client named, if that differs
}

// Certificate describes the signature of a signed push.
type Certificate struct {
	ID          object.ID        `json:"id"`
	Valid       bool             `json:"valid"`
	Status      string           `json:"status"`
	Signer      string           `json:"signer"`
	Key         string           `json:"key"`
	NonceStatus gate.NonceStatus `json:"nonce_status"`
	Text        string           `json:"text"`
}

// Describe lists the updates that have landed, and those that still may.
func Describe(ctx context.Context, p *gate.Push) (Push, error) {
	d := Push{ID: p.ID, Repo: p.Repo, User: p.User, Protocol: p.Protocol, Options: append([]string{}, p.Options...), Updates: []Update{}}
	if c := p.Certificate; c != nil {
		d.Certificate = &Certificate{c.ID, c.Valid(), c.Status.String(), c.Signer, c.Key, c.NonceStatus, string(c.Raw)}
	}
	for _, c := range p.Commands {
		updates := c.Updates()
		if c.Pending() {
			updates = []gate.Update{c.Update}
		}
		for _, u := range updates {
			update, err := describeUpdate(ctx, p, c, u)
			if err != nil {
				return d, err
			}
			d.Updates = append(d.Updates, update)
		}
	}
	return d, nil
}

// describeUpdate names the ref that really moves, so that a symbolic ref hides nothing.
func describeUpdate(ctx context.Context, p *gate.Push, c *gate.Command, u gate.Update) (update Update, err error) {
	update = Update{Ref: u.Ref, Old: u.Old, New: u.New}
	if u.Ref == c.Ref {
		update.Ref = c.Target
	}
	if update.Ref != c.Requested.Ref {
		update.Requested = c.Requested.Ref
	}
	if u != c.Update { // a hook carried the command out in its own way
		c = gate.NewCommand(u)
	}
	update.Forced, err = p.Forced(ctx, c)
	return update, err
}
