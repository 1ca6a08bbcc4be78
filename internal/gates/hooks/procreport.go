package hooks

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
	"packd/internal/git/refs"
)

const maxErrors = 20

// procReport is what proc-receive answers.
type procReport struct {
	pushed  map[refs.Name]bool
	answers map[refs.Name]*procAnswer // of the commands that the hook was given
	ended   bool                      // the hook got as far as reporting
	failed  bool                      // it refused a command, or broke the protocol
	errors  []string

	open      *procAnswer // the last "ok", which options may follow
	hasResult bool        // an option has followed it
}

type procAnswer struct {
	given       bool
	refusal     string
	results     []gate.Result
	fallThrough bool
}

func newProcReport(all, given []*gate.Command) *procReport {
	r := &procReport{pushed: map[refs.Name]bool{}, answers: map[refs.Name]*procAnswer{}}
	for _, c := range all {
		r.pushed[c.Ref] = true
	}
	for _, c := range given {
		r.answers[c.Ref] = &procAnswer{}
	}
	return r
}

func (r *procReport) addError(format string, args ...any) {
	r.failed = true
	if text := fmt.Sprintf(format, args...); len(r.errors) < maxErrors && !slices.Contains(r.errors, text) {
		r.errors = append(r.errors, text)
	}
}

func (r *procReport) read(in *pktline.Reader) {
	for {
		packet, err := in.Next()
		if err != nil && !r.ended {
			r.addError("proc-receive exited abnormally")
			return
		}
		r.ended = true
		if err != nil || packet.Kind != pktline.Data {
			return
		}
		switch word, rest, ok := strings.Cut(packet.Text(), " "); {
		case !ok:
			r.addError("proc-receive reported incomplete status line: '%s'", word)
		case word == "option":
			r.option(rest)
		default:
			r.status(word, rest)
		}
	}
}

func (r *procReport) status(word, rest string) {
	r.open = nil
	r.hasResult = false
	name, reason, _ := strings.Cut(rest, " ")
	switch answer := r.answers[refs.Name(name)]; {
	case word != "ok" && word != "ng":
		r.addError("proc-receive reported bad status '%s' on ref '%s'", word, name)
	case !r.pushed[refs.Name(name)]:
		r.addError("proc-receive reported status on unknown ref: %s", name)
	case answer == nil || answer.fallThrough:
		r.addError("proc-receive reported status on unexpected ref: %s", name)
	case word == "ng":
		answer.given = true
		answer.refusal = cmp.Or(reason, "failed")
		r.failed = true
	default:
		answer.given = true
		r.open = answer
	}
}

func (r *procReport) option(text string) {
	if r.open == nil {
		r.addError("proc-receive reported 'option' without a matching 'ok/ng' directive")
		return
	}
	if !r.hasResult {
		r.open.results = append(r.open.results, gate.Result{})
		r.hasResult = true
	}
	result := &r.open.results[len(r.open.results)-1]
	key, value, _ := strings.Cut(text, " ")
	id, badID := object.ParseID(value)
	switch {
	case key == "refname" && !strings.ContainsAny(value, "\x00\n"):
		result.Ref = refs.Name(value)
	case key == "old-oid" && badID == nil:
		result.Old = &id
	case key == "new-oid" && badID == nil:
		result.New = &id
	case key == "forced-update":
		result.Forced = true
	case key == "fall-through":
		r.open.fallThrough = true
	}
}

func (r *procReport) apply(given []*gate.Command, advice string) {
	for _, c := range given {
		switch answer := r.answers[c.Ref]; {
		case answer.refusal != "":
			c.Refuse(answer.refusal, "")
		case answer.fallThrough:
			c.Claimed = false
			c.Report(answer.results...)
		case answer.given:
			c.Report(answer.results...)
			c.Done()
		case r.ended:
			c.Refuse("proc-receive failed to report status", advice)
			r.failed = true
		}
	}
}
