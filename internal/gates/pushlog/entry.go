package pushlog

import (
	"cmp"
	"slices"
	"time"

	"packd/internal/base/display"
	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/secrets"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// Verdict is how a push, or one of its refs, ended.
type Verdict string

// The verdicts.
const (
	Accepted Verdict = "accepted"
	Refused  Verdict = "refused"
	Partial  Verdict = "partial" // of a push: some refs were accepted, and some refused
)

// Serial numbers the entries in the order they were written.
type Serial int64

// Entry is one attempt. Its text came from the pusher and is not escaped.
type Entry struct {
	Serial  Serial     `json:"serial"`
	Time    time.Time  `json:"time"`
	Repo    ident.Repo `json:"repo"`
	User    ident.User `json:"user"`
	Verdict Verdict    `json:"verdict"`
	Details
}

// Details are the parts of an entry that are not searched by.
type Details struct {
	ID          gate.ID        `json:"id"`
	Protocol    ident.Protocol `json:"protocol"`
	Bytes       limits.Bytes   `json:"bytes"`
	Objects     int            `json:"objects"`
	Refs        []Ref          `json:"refs"`      // the refused ones first
	MoreRefs    int            `json:"more_refs"` // how many are left out of Refs
	Certificate *Certificate   `json:"certificate,omitempty"`
}

// Ref is one update and the verdict on it.
type Ref struct {
	Name      refs.Name `json:"ref"`
	Requested refs.Name `json:"requested_ref,omitempty"` // what the client named, if that differs
	Old       object.ID `json:"old"`
	New       object.ID `json:"new"`
	Verdict   Verdict   `json:"verdict"`
	Reason    string    `json:"reason,omitempty"`
	Advice    string    `json:"advice,omitempty"` // kept for the first refs only
}

// Certificate is the record of a signed push.
type Certificate struct {
	ID     object.ID `json:"id"`
	Valid  bool      `json:"valid"`
	Status string    `json:"status"`
	Signer string    `json:"signer"`
	Key    string    `json:"key"`
	Text   []byte    `json:"text_base64,omitempty"` // exactly as signed; left out if it is very long
}

// Bounds on one entry, since a refused push costs its sender nothing.
const (
	maxRefs        = 200
	maxAdvised     = 5
	maxName        = 1000
	maxAdvice      = 8 << 10
	maxCertificate = 256 << 10
)

func describe(p *gate.Push) (Verdict, Details) {
	details := Details{ID: p.ID, Protocol: p.Protocol, Bytes: p.Bytes, Objects: p.Objects, Certificate: describeCertificate(p.Certificate)}
	var refused, accepted []*gate.Command
	for _, c := range p.Commands {
		if c.Refusal() != nil {
			refused = append(refused, c)
		} else {
			accepted = append(accepted, c)
		}
	}
	listed := slices.Concat(refused, accepted)
	for i, c := range listed[:min(len(listed), maxRefs)] {
		details.Refs = append(details.Refs, describeCommand(c, i < maxAdvised))
	}
	details.MoreRefs = len(listed) - len(details.Refs)
	switch {
	case refused == nil:
		return Accepted, details
	case accepted == nil:
		return Refused, details
	}
	return Partial, details
}

func describeCommand(c *gate.Command, advise bool) Ref {
	update := c.Requested
	if changed := c.Updates(); len(changed) > 0 {
		update = changed[0]
	}
	ref := Ref{Name: refs.Name(display.Shorten(string(update.Ref), maxName)), Old: update.Old, New: update.New, Verdict: Accepted}
	if update.Ref != c.Requested.Ref {
		ref.Requested = c.Requested.Ref
	}
	if refusal := c.Refusal(); refusal != nil {
		ref.Verdict = Refused
		ref.Reason = secrets.Redact(display.Shorten(cmp.Or(refusal.Reason, "refused"), maxName))
		if advise {
			ref.Advice = secrets.Redact(display.Shorten(refusal.Advice, maxAdvice))
		}
	}
	return ref
}

func describeCertificate(c *gate.Certificate) *Certificate {
	if c == nil {
		return nil
	}
	record := &Certificate{ID: c.ID, Valid: c.Valid(), Status: c.Status.String(), Signer: c.Signer, Key: c.Key}
	if len(c.Raw) <= maxCertificate {
		record.Text = c.Raw
	}
	return record
}
