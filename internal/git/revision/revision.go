// Package revision finds the object that a name such as "main", "v1.2~3" or an id stands for,
// among those that a reader may see.
package revision

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// Policy says which names are understood beside those of refs.
type Policy int

// The policies. Reachable is a server's; the others try refs in Git's order.
const (
	Reachable Policy = iota // ids and suffixes too, for objects that a visible ref reaches
	RefsOnly
	Anything
)

// ErrUnknown matches errors about names that stand for nothing, or for nothing that the reader may see.
var ErrUnknown = errors.New("no such ref")

// Resolver reads names in one snapshot.
type Resolver struct {
	View   *repo.Snapshot
	Scope  refs.Scope
	Policy Policy
}

var (
	hexID     = regexp.MustCompile(`^[0-9a-fA-F]{4,64}$`)
	operation = regexp.MustCompile(`^(?:\^\{(|commit|tree)\}|([~^])(\d{0,9}))`)
)

// CutSuffix divides a revision into the ref or id, and the ~ and ^ operators that follow it.
func CutSuffix(rev string) (name, suffix string) {
	if at := strings.IndexAny(rev, "~^"); at >= 0 {
		return rev[:at], rev[at:]
	}
	return rev, ""
}

// Resolve reads a ref or an id, followed by any of ~N, ^N, ^{}, ^{commit} and ^{tree}.
func (r Resolver) Resolve(ctx context.Context, name string) (object.ID, error) {
	base := name
	if r.Policy != RefsOnly {
		base, _ = CutSuffix(name)
	}
	id, err := r.base(ctx, base)
	for rest := name[len(base):]; err == nil && rest != ""; {
		parts := operation.FindStringSubmatch(rest)
		if parts == nil {
			err = ErrUnknown
			break
		}
		id, err = r.follow(ctx, id, parts[1], parts[2], parts[3])
		err = errors.Join(err, throttle.Yield(ctx))
		rest = rest[len(parts[0]):]
	}
	if errors.Is(err, ErrUnknown) {
		err = fmt.Errorf("%w: %.200s", ErrUnknown, name)
	}
	return id, err
}

func (r Resolver) base(ctx context.Context, name string) (object.ID, error) {
	// A full id wins over a ref of that name. Otherwise anyone who may push could change what it resolves to.
	isID := r.Policy != RefsOnly && hexID.MatchString(name)
	if !isID || !r.isFullID(name) {
		if ref, err := r.Ref(name); !errors.Is(err, ErrUnknown) {
			return ref.ID, err
		}
	}
	if !isID {
		return object.ID{}, ErrUnknown
	}
	return r.object(ctx, strings.ToLower(name))
}

// object finds the one object whose id begins with the digits. Hidden ones make none ambiguous, since that would reveal them.
func (r Resolver) object(ctx context.Context, digits string) (object.ID, error) {
	matches := r.View.WithPrefix(digits)
	if r.Policy != Anything {
		hidden, err := r.View.Unreachable(ctx, r.Scope, matches)
		if err != nil {
			return object.ID{}, err
		}
		matches = slices.DeleteFunc(matches, object.NewIDSet(hidden).Has)
	}
	if len(matches) != 1 {
		return object.ID{}, ErrUnknown
	}
	return matches[0], nil
}

func (r Resolver) follow(ctx context.Context, from object.ID, peelTo, operator, digits string) (object.ID, error) {
	id, kind, err := r.View.Peel(from)
	switch {
	case err != nil, operator == "" && (peelTo == "" || peelTo == kind.String()):
		return id, err
	case kind != object.TypeCommit:
		return id, ErrUnknown
	case peelTo == "tree":
		node, err := r.View.Node(id)
		return node.Tree, err
	}
	count, err := strconv.Atoi(digits)
	if err != nil {
		count = 1
	}
	if operator == "^" && count > 0 {
		return r.parent(id, count)
	}
	for range count {
		id, err = r.parent(id, 1)
		if err = errors.Join(err, throttle.Yield(ctx)); err != nil {
			return id, err
		}
	}
	return id, nil
}

func (r Resolver) parent(id object.ID, nth int) (object.ID, error) {
	node, err := r.View.Node(id)
	if err != nil {
		return id, err
	}
	if nth > len(node.Parents) {
		return id, ErrUnknown
	}
	return node.Parents[nth-1], nil
}
