package pretty

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"

	"packd/internal/base/datequeue"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/wildmatch"
)

// maxCandidates is how many of the nearest tags git-describe(1) compares.
const maxCandidates = 10

const (
	maxPattern   = 1024 // bytes; a placeholder with a longer one stays as it is
	compileSteps = 16   // what the budget is charged for each byte of a pattern
)

type description struct {
	lightweight    bool // lightweight tags count too
	abbrev         int  // 0 is the default length, and -1 no suffix
	match, exclude []string
}

func parseDescription(options []string) (d description, ok bool) {
	for _, option := range options {
		key, value, hasValue := strings.Cut(option, "=")
		length, err := strconv.Atoi(value)
		switch {
		case len(value) > maxPattern:
			return d, false
		case key == "tags":
			d.lightweight = !hasValue || slices.Contains([]string{"true", "yes", "on", "1"}, strings.ToLower(value))
		case key == "abbrev" && err == nil:
			d.abbrev = max(length, 4)
			if length == 0 {
				d.abbrev = -1
			}
		case key == "match" && value != "":
			d.match = append(d.match, value)
		case key == "exclude" && value != "":
			d.exclude = append(d.exclude, value)
		default:
			return d, false
		}
	}
	return d, true
}

func (d description) matchesTag(budget *wildmatch.Budget, tag string) bool {
	matches := func(pattern string) bool {
		return budget.Spend(compileSteps*(len(pattern)+1)) && wildmatch.Compile(pattern, 0).MatchWithin(budget, tag)
	}
	return !slices.ContainsFunc(d.exclude, matches) && (d.match == nil || slices.ContainsFunc(d.match, matches))
}

// describe names the commit by the tag from which it is the fewest commits away, or returns nothing.
func (f *Formatter) describe(ctx context.Context, d description) (string, error) {
	tags, err := f.tagsByCommit(d)
	if err != nil || len(tags) == 0 {
		return "", err
	}
	candidates, err := f.nearest(ctx, tags)
	if err != nil || len(candidates) == 0 {
		return "", err
	}
	name, distance := "", math.MaxInt
	for _, id := range candidates {
		between, err := f.History.Commits(ctx, []object.ID{f.ID}, []object.ID{id})
		if err != nil {
			return "", err
		}
		if len(between) < distance {
			name, distance = tags[id].name, len(between)
		}
	}
	if distance == 0 || d.abbrev < 0 {
		return name, nil
	}
	return fmt.Sprintf("%s-%d-g%s", name, distance, f.History.Abbreviate(f.ID, d.abbrev)), nil
}

type rankedTag struct {
	name string
	rank int64 // an annotated tag's date; lightweight tags rank below all of those
}

func (f *Formatter) tagsByCommit(d description) (map[object.ID]rankedTag, error) {
	refs, err := f.Refs()
	if err != nil {
		return nil, err
	}
	tags := map[object.ID]rankedTag{}
	for _, ref := range refs {
		if err := f.Budget.Err(); err != nil {
			return nil, err
		}
		name, isTag := strings.CutPrefix(ref.Name, "refs/tags/")
		annotated := ref.ID != ref.Peeled
		if !isTag || !annotated && !d.lightweight || !d.matchesTag(f.Budget, name) {
			continue
		}
		next := rankedTag{name, -1}
		if annotated {
			tag, err := object.ReadTag(f.History, ref.ID)
			if err != nil {
				return nil, err
			}
			next.rank = tag.Tagger.Unix()
		}
		if best, seen := tags[ref.Peeled]; !seen || next.rank > best.rank {
			tags[ref.Peeled] = next
		}
	}
	return tags, f.Budget.Err()
}

// nearest walks history, newest first, to the first tagged commit on each line of descent.
func (f *Formatter) nearest(ctx context.Context, tags map[object.ID]rankedTag) (found []object.ID, err error) {
	type visit struct {
		id      object.ID
		parents []object.ID
	}
	var queue datequeue.Queue[visit]
	queue.Push(visit{f.ID, f.Commit.Parents}, f.Commit.Committer.Unix())
	seen := object.IDSet{}
	for queue.Len() > 0 && len(found) < maxCandidates && throttle.Yield(ctx) == nil {
		next := queue.Pop()
		if _, tagged := tags[next.id]; tagged {
			found = append(found, next.id)
			continue
		}
		for _, id := range next.parents {
			if !seen.Add(id) {
				continue
			}
			parent, err := object.ReadCommit(f.History, id)
			if errors.Is(err, object.ErrMissing) {
				continue // the boundary of a shallow repository
			} else if err != nil {
				return nil, err
			}
			queue.Push(visit{id, parent.Parents}, parent.Committer.Unix())
		}
	}
	return found, ctx.Err()
}
