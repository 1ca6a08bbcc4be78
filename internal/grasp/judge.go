package grasp

import (
	"fmt"

	"packd/internal/git/gate"
	"packd/internal/git/refs"
)

const signFirst = "A branch or tag moves only as a maintainer's signed state event says. Push with a Nostr Git\n" +
	"client, such as ngit through a nostr:// remote, which publishes the state first."

// judgeCommands refuses the commands that the state does not name. It returns that state if any is left.
func judgeCommands(candidates []*state, commands []*gate.Command) *state {
	updates := make([]gate.Update, len(commands))
	for i, c := range commands {
		updates[i] = c.Update
	}
	followed, refusals := judge(candidates, updates)
	for _, c := range commands {
		if reason, refused := refusals[c.Ref]; refused {
			c.Refuse(reason, signFirst)
		}
	}
	if len(refusals) == len(commands) {
		return nil
	}
	return followed
}

// judge picks the state that matches the most updates, the earliest candidate on a tie, and refuses the other updates.
func judge(candidates []*state, updates []gate.Update) (followed *state, refusals map[refs.Name]string) {
	if len(candidates) == 0 {
		return nil, mismatches(nil, nil, updates)
	}
	for i, s := range candidates {
		if against := mismatches(s, candidates[:i], updates); followed == nil || len(against) < len(refusals) {
			followed = s
			refusals = against
		}
		if len(refusals) == 0 {
			break
		}
	}
	return followed, refusals
}

func mismatches(s *state, better []*state, updates []gate.Update) map[refs.Name]string {
	refusals := map[refs.Name]string{}
	for _, u := range updates {
		// Anyone may send a push, so an older state must not undo what a newer one has landed.
		if newer := first(better, func(b *state) bool { return b.hasValue(u.Ref, u.Old) }); newer != nil {
			refusals[u.Ref] = mismatch(newer, u)
		} else if s == nil || !s.hasValue(u.Ref, u.New) {
			refusals[u.Ref] = mismatch(s, u)
		}
	}
	return refusals
}

func mismatch(s *state, u gate.Update) string {
	if s == nil {
		return "no state event from a maintainer of this repository"
	}
	switch listed, ok := s.refs[u.Ref]; {
	case !ok:
		return fmt.Sprintf("%s is not in the state (pushed %s)", u.Ref, u.New)
	case listed.IsZero():
		return fmt.Sprintf("the state has a malformed id for %s", u.Ref)
	case u.IsDelete():
		return fmt.Sprintf("cannot delete %s: the state has it at %s", u.Ref, listed)
	default:
		return fmt.Sprintf("pushed %s, but the state has %s at %s", u.New, u.Ref, listed)
	}
}
