package fetch

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/refs"
)

// Prefixes are only a hint, so past these bounds they are dropped and every ref is listed.
const (
	maxPrefixes    = 65535
	maxPrefixBytes = 8 << 20
)

// prefixOverhead is a prefix's place in three growing lists.
const prefixOverhead = 96

// lsRefsRequest is a request of the ls-refs command.
type lsRefsRequest struct {
	peel, symrefs, unborn bool

	prefixes    []string
	prefixBytes int
	everything  bool
	memory      *throttle.Reservation
}

func (l *lsRefsRequest) add(ctx context.Context, arg Argument) error {
	switch arg.Keyword {
	case Peel:
		l.peel = true
	case Symrefs:
		l.symrefs = true
	case Unborn:
		l.unborn = true
	case RefPrefix:
		l.prefixBytes += len(arg.Text)
		l.everything = l.everything || len(l.prefixes) == maxPrefixes || l.prefixBytes > maxPrefixBytes
		if !l.everything {
			l.prefixes = append(l.prefixes, arg.Text)
			return l.memory.Add(ctx, limits.Bytes(len(arg.Text))+prefixOverhead)
		}
	default:
		return errUnexpected
	}
	return nil
}

// ranges returns prefixes in order, none inside another, so that each ref is visited once and only if it is listed.
func (l *lsRefsRequest) ranges() []string {
	if l.everything || len(l.prefixes) == 0 {
		return []string{""}
	}
	var ranges []string
	for _, prefix := range slices.Sorted(slices.Values(l.prefixes)) {
		if len(ranges) == 0 || !strings.HasPrefix(prefix, ranges[len(ranges)-1]) {
			ranges = append(ranges, prefix)
		}
	}
	return ranges
}

func (s *session) lsRefs(ctx context.Context, v *view, arguments argumentSource) error {
	request := lsRefsRequest{memory: throttle.NewReservation(ctx)}
	if err := arguments(func(arg Argument) error { return request.add(ctx, arg) }); err != nil {
		return err
	}
	request.unborn = request.unborn && request.symrefs && v.allowUnborn
	ranges := request.ranges()
	var query string
	if request.everything || request.prefixBytes+len(ranges) <= maxCachedQuery {
		query = fmt.Sprintf("ls-refs %t %t %t %q", request.peel, request.symrefs, request.unborn, ranges)
	}
	err := s.sendList(ctx, v, query, func() error { return s.listRanges(v, &request, ranges) })
	return s.wrap("list the refs", err)
}

func (s *session) listRanges(v *view, request *lsRefsRequest, ranges []string) error {
	add := func(name refs.Name, ref refs.Ref) error { return s.listRef(v, request, name, ref) }
	if slices.ContainsFunc(ranges, func(prefix string) bool { return strings.HasPrefix(string(refs.Head), prefix) }) {
		if head, found := v.head(request.unborn); found {
			if err := add(refs.Head, head); err != nil {
				return err
			}
		}
	}
	for _, prefix := range ranges {
		if err := v.forEachRef(prefix, add); err != nil {
			return err
		}
	}
	return nil
}

// head returns HEAD if it is to be listed. An unborn one has the zero id.
func (v *view) head(unbornToo bool) (refs.Ref, bool) {
	name := v.scope.Qualify(refs.Head)
	head, found := v.Refs.Resolve(name)
	return head, found && v.scope.Visible(name) && (!head.ID.IsZero() || unbornToo && v.target(head) != "")
}

func (s *session) listRef(v *view, request *lsRefsRequest, name refs.Name, ref refs.Ref) error {
	line := s.out.begin()
	if ref.ID.IsZero() && name == refs.Head {
		line = append(line, "unborn"...)
	} else {
		line = ref.ID.AppendHex(line)
	}
	line = append(append(line, ' '), name...)
	if target := v.target(ref); request.symrefs && target != "" {
		line = append(append(line, " symref-target:"...), target...)
	}
	if request.peel && !ref.ID.IsZero() {
		peeled, err := v.peeled(ref)
		if err != nil {
			return err
		}
		if !peeled.IsZero() {
			line = peeled.AppendHex(append(line, " peeled:"...))
		}
	}
	s.out.end(line)
	return nil
}
