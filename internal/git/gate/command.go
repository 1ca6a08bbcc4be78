package gate

import (
	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// Update moves a ref. A creation's Old and a deletion's New are the zero id.
type Update struct {
	Ref      refs.Name // without the namespace
	Old, New object.ID
}

// IsCreate reports whether the ref comes into being.
func (u Update) IsCreate() bool { return u.Old.IsZero() && !u.New.IsZero() }

// IsDelete reports whether the ref is to be absent afterwards.
func (u Update) IsDelete() bool { return u.New.IsZero() }

// Result tells the client, through report-status-v2, what a command really changed.
// What is left out is as the client asked.
type Result struct {
	Ref      refs.Name
	Old, New *object.ID
	Forced   bool
}

// Command is one update of a push, and the verdict on it. Gates read the fields and call the methods.
type Command struct {
	Update           // what will be done
	Requested Update // what the client asked for, which differs after Redirect
	// Target is the ref that really moves: Ref itself, unless that is symbolic. Rules apply to both.
	Target refs.Name
	// Base is the branch for which the command proposes a change, if it does. It is set in Authorize.
	Base refs.Name
	// Claimed is set in Authorize by a gate that will carry the command out itself, from
	// [Push.BeforeRefs]. The repository's deny settings wait until it declines to.
	Claimed bool

	refusal  *Refusal
	finished bool
	changed  bool
	results  []Result
	forced   *bool
}

// NewCommand returns a pending command.
func NewCommand(u Update) *Command { return &Command{Update: u, Requested: u, Target: u.Ref} }

// Pending reports whether the command is neither refused nor finished.
func (c *Command) Pending() bool { return c.refusal == nil && !c.finished }

// Refusal is nil unless the command was refused.
func (c *Command) Refusal() *Refusal { return c.refusal }

// Refuse keeps the command from landing. The first refusal stands.
func (c *Command) Refuse(reason, advice string) {
	if c.refusal == nil {
		c.refusal = &Refusal{Reason: reason, Advice: advice}
	}
}

// Reword replaces the refusal of a command that has one.
func (c *Command) Reword(refusal Refusal) {
	if c.refusal != nil {
		c.refusal = &refusal
	}
}

// AlreadyTrue reports the command as ok, whatever its old id, and changes nothing.
func (c *Command) AlreadyTrue() { c.finished = true }

// Redirect lands New on another ref, whose present value is old, and tells the client so.
// Call it in Authorize, so that later gates judge what will really happen.
func (c *Command) Redirect(ref refs.Name, old object.ID) {
	c.Ref, c.Target, c.Old, c.forced = ref, ref, old, nil
	c.Report(Result{Ref: ref, Old: &old})
}

// Report sets what the client is told if the command succeeds.
func (c *Command) Report(results ...Result) { c.results = results }

// Results returns what Report set.
func (c *Command) Results() []Result { return c.results }

// Done records that the command was carried out.
func (c *Command) Done() { c.finished, c.changed = true, true }

// Updates lists what the command changed: nothing unless it is done.
func (c *Command) Updates() []Update {
	if !c.changed || c.refusal != nil {
		return nil
	}
	if len(c.results) == 0 {
		return []Update{c.Update}
	}
	updates := make([]Update, len(c.results))
	for i, result := range c.results {
		updates[i] = result.over(c.Update)
	}
	return updates
}

func (r Result) over(u Update) Update {
	if r.Ref != "" {
		u.Ref = r.Ref
	}
	if r.Old != nil {
		u.Old = *r.Old
	}
	if r.New != nil {
		u.New = *r.New
	}
	return u
}
