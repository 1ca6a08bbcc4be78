package push

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"strings"

	"packd/internal/base/display"
	"packd/internal/git/gate"
	"packd/internal/git/pktline"
)

// Bounds on what is shown, since a push may hold a million commands or objects.
const (
	maxAdvice   = 20
	maxWarnings = 100
	maxReason   = 1000
)

// report sends the advice, and then the status of each command.
func (a *attempt) report(c *client) {
	c.finishInput()
	_, _ = io.WriteString(c, advice(a.Commands)) // the client keeps its first error
	if !c.reportStatus {
		return
	}
	var report bytes.Buffer
	w := pktline.NewWriter(&report)
	writeStatus(w, "unpack ", cmp.Or(a.unpackError, "ok"))
	for _, command := range a.Commands {
		name := string(command.Requested.Ref)
		switch refusal := command.Refusal(); {
		case refusal != nil:
			writeStatus(w, "ng "+name+" ", cmp.Or(refusal.Reason, "refused"))
		case c.reportResults && len(command.Results()) > 0:
			writeResults(w, name, command.Results())
		default:
			w.Line("ok " + name)
		}
	}
	w.Flush()
	c.fail(w.Send())
	c.sendData(report.Bytes())
}

func writeStatus(w *pktline.Writer, prefix, reason string) {
	reason = oneLine(reason)
	w.Line(prefix + reason[:min(len(reason), pktline.MaxData-len(prefix)-1)])
}

func writeResults(w *pktline.Writer, name string, results []gate.Result) {
	for _, result := range results {
		w.Line("ok " + name)
		if result.Ref != "" {
			w.Line("option refname " + string(result.Ref))
		}
		if result.Old != nil {
			w.Line("option old-oid " + result.Old.String())
		}
		if result.New != nil {
			w.Line("option new-oid " + result.New.String())
		}
		if result.Forced {
			w.Line("option forced-update")
		}
	}
}

// oneLine makes text safe to print on one line of a terminal.
func oneLine(text string) string {
	text = display.Shorten(strings.TrimSpace(text), maxReason)
	return display.Safe(strings.ReplaceAll(text, "\n", "; "))
}

// refusalGroup is the commands that share a refusal.
type refusalGroup struct {
	gate.Refusal
	first *gate.Command
	count int
}

func groupRefusals(commands []*gate.Command) []*refusalGroup {
	var groups []*refusalGroup
	known := map[gate.Refusal]*refusalGroup{}
	for _, c := range commands {
		refusal := c.Refusal()
		if refusal == nil {
			continue
		}
		if known[*refusal] == nil {
			known[*refusal] = &refusalGroup{Refusal: *refusal, first: c}
			groups = append(groups, known[*refusal])
		}
		known[*refusal].count++
	}
	return groups
}

func (g *refusalGroup) headline() string {
	subject := oneLine(string(g.first.Requested.Ref))
	if g.count > 1 {
		subject += fmt.Sprintf(" and %d more", g.count-1)
	}
	return subject + ": " + oneLine(g.Reason)
}

// advice says which refs were refused, why, and what to do.
func advice(commands []*gate.Command) string {
	var text strings.Builder
	shown := 0
	for _, group := range groupRefusals(commands) {
		if group.Advice == "" {
			continue
		}
		shown++
		if shown > maxAdvice {
			text.WriteString("error: more refs were refused; each has its reason below\n")
			break
		}
		text.WriteString("error: " + group.headline() + "\n")
		for line := range strings.Lines(group.Advice) {
			text.WriteString("hint: " + display.SafeLines(strings.TrimSuffix(line, "\n")) + "\n")
		}
	}
	return text.String()
}

func (a *attempt) warn(text string) {
	a.warnings++
	switch {
	case a.warnings <= maxWarnings:
		fmt.Fprintf(a.Messages, "warning: %s\n", oneLine(text))
	case a.warnings == maxWarnings+1:
		fmt.Fprintln(a.Messages, "warning: further warnings are not shown")
	}
}
