package fetch

import (
	"context"

	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// request is what a client asks of a fetch, in any version of the protocol.
type request struct {
	wants   idList
	shallow idList // the client's shallow commits
	deepen  deepen
	filter  *filterSpec

	thin, ofsDelta, includeTag, noProgress bool

	// bandSize is the size of side-band packets, or zero for a bare pack.
	bandSize int
}

// deepen holds the deepen arguments: where the client wants its history to end.
type deepen struct {
	depth    int64
	relative bool
	dated    bool
	since    int64
	not      []object.ID
	isNot    object.IDSet
}

// byRevisions reports whether deepen-since or deepen-not was given.
func (c *deepen) byRevisions() bool { return c.dated || len(c.not) > 0 }

func (c *deepen) requested() bool { return c.depth > 0 || c.byRevisions() }

// add takes the lines that all versions share.
func (r *request) add(ctx context.Context, v *view, arg Argument) (err error) {
	switch arg.Keyword {
	case Want:
		return r.wants.addWant(ctx, v, arg.ID)
	case Shallow:
		return r.shallow.add(ctx, v, arg.ID)
	case Deepen:
		r.deepen.depth = min(arg.Number, infiniteDepth)
	case DeepenSince:
		r.deepen.dated = true
		r.deepen.since = arg.Number
	case DeepenNot:
		return r.deepen.exclude(v.expand(arg.Text), arg.Text)
	case Filter:
		if !v.allowFilter {
			return errUnexpected
		}
		if r.filter != nil {
			return malformed("multiple filter-specs cannot be combined")
		}
		if r.filter, err = parseFilter(arg.Text); err != nil {
			return err
		}
		return v.checkFilterAllowed(r.filter)
	default:
		return errUnexpected
	}
	return nil
}

// enable takes what is a capability in v0 and an argument in v2, and reports whether the word is one of them.
func (r *request) enable(word Keyword) bool {
	switch word {
	case ThinPack:
		r.thin = true
	case OfsDelta:
		r.ofsDelta = true
	case IncludeTag:
		r.includeTag = true
	case NoProgress:
		r.noProgress = true
	case DeepenRelative:
		r.deepen.relative = true
	default:
		return false
	}
	return true
}

func (c *deepen) exclude(matches []refs.Ref, name string) error {
	switch len(matches) {
	case 0:
		return refuse("upload-pack: deepen-not is not a ref: %s", printable(name))
	case 1:
		if c.isNot == nil {
			c.isNot = object.IDSet{}
		}
		if c.isNot.Add(matches[0].ID) {
			c.not = append(c.not, matches[0].ID)
		}
		return nil
	}
	return refuse("upload-pack: ambiguous deepen-not: %s; give the ref's full name", printable(name))
}
