package rules

import (
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"

	"packd/internal/base/display"
	"packd/internal/config"
	"packd/internal/git/gate"
)

// Bounds on the refs of one push that get more than a reason. Refusals that read alike are shown once.
const (
	maxExplained = 200
	maxWarned    = 20
)

// ruleFindings are one command's violations of one rule.
type ruleFindings struct {
	rule  *config.Rule
	found *findings
	hint  string // shown after the fixes
}

// verdicts gathers what all rules say, so that a pusher learns everything at once.
type verdicts struct {
	refused, warned map[*gate.Command][]ruleFindings
}

func (v *verdicts) add(c *gate.Command, broken ruleFindings) {
	if broken.found == nil {
		return
	}
	if v.refused == nil {
		v.refused = map[*gate.Command][]ruleFindings{}
		v.warned = map[*gate.Command][]ruleFindings{}
	}
	list := v.refused
	if broken.rule.WarnOnly {
		list = v.warned
	}
	list[c] = append(list[c], broken)
}

func (v *verdicts) deliver(p *gate.Push, log *slog.Logger) {
	if v.refused == nil {
		return
	}
	refusals, warnings := 0, 0
	for _, c := range p.Commands {
		if broken := v.warned[c]; broken != nil {
			warnings++
			if warnings <= maxWarned {
				log.Info("a push breaks a rule that only warns", "push", p.ID, "repo", p.Repo, "user", p.User, "ref", c.Ref, "rule", names(broken))
				warn(p.Messages, fmt.Sprintf("%s breaks rule %s, which only warns\n%s", c.Requested.Ref, names(broken), explain(p.View, c, broken)))
			}
		}
		if broken := v.refused[c]; broken != nil {
			advice := ""
			refusals++
			if refusals <= maxExplained {
				advice = explain(p.View, c, broken)
			}
			c.Refuse("refused by rule "+names(broken), advice)
		}
	}
	if warnings > maxWarned {
		warn(p.Messages, fmt.Sprintf("%d more refs break rules that only warn", warnings-maxWarned))
	}
}

func warn(to io.Writer, text string) {
	var out strings.Builder
	for line := range strings.SplitSeq(display.SafeLines(strings.TrimSpace(text)), "\n") {
		out.WriteString("warning: " + line + "\n")
	}
	_, _ = io.WriteString(to, out.String())
}

// names lists the broken checks by their keys, with the names of the rules that have one.
func names(broken []ruleFindings) string {
	var keys, labels []string
	for c := range checkCount {
		if slices.ContainsFunc(broken, func(b ruleFindings) bool { return b.found.counts[c] > 0 }) {
			keys = append(keys, checks[c].key)
		}
	}
	for _, b := range broken {
		if b.rule.Name != "" {
			labels = append(labels, b.rule.Name)
		}
	}
	if labels == nil {
		return strings.Join(keys, ", ")
	}
	return strings.Join(keys, ", ") + " [" + strings.Join(labels, "; ") + "]"
}
