package trace

import (
	"fmt"
	"strings"
	"time"

	"packd/internal/git/fetch"
	"packd/internal/git/protocol"
	"packd/internal/git/push"
	"packd/internal/git/refs"
)

// readArgument takes a line of a fetch, ls-refs or object-info request.
func (d *decoder) readArgument(line string, r *parsedLine) error {
	words := strings.SplitN(line, " ", 3)
	if _, known := arguments[fetch.Keyword(words[0])]; !known {
		return errUnknownLine
	}
	if len(words) > 1 {
		d.parseID(words[1])
	}
	arg, err := fetch.ParseArgument(d.formatGuess.format, []byte(line))
	if err != nil {
		return err
	}
	r.Meaning = arguments[arg.Keyword]
	switch arg.Keyword {
	case fetch.Want, fetch.Have, fetch.Shallow, fetch.OID:
		r.ID = &arg.ID
		r.capabilities = protocol.ParseCapabilities(arg.Text)
	case fetch.WantRef:
		r.Ref = refs.Name(arg.Text)
	case fetch.DeepenSince:
		r.Meaning += " " + time.Unix(arg.Number, 0).UTC().Format(time.RFC3339)
	}
	return nil
}

// readRequestV0 takes a line of a v0 fetch, or a shallow line, which may come from either side.
func (d *decoder) readRequestV0(line string, r *parsedLine) error {
	word, _, _ := strings.Cut(line, " ")
	switch fetch.Keyword(word) {
	case fetch.Want:
		d.enter(Client, noList, "the wants")
	case fetch.Have:
		d.enter(Client, noList, "this round of haves")
	case fetch.Done:
		d.enter(Client, noList, "")
	case fetch.Shallow:
		if d.state.open == "" {
			d.state.open = "the shallow list"
		}
	}
	return d.readArgument(line, r)
}

// readCommand takes a push's command, or the start of its certificate.
func (d *decoder) readCommand(line string, r *parsedLine) error {
	if list, found := strings.CutPrefix(line, "push-cert\x00"); found {
		d.enter(Client, inCertificate, "the certificate")
		r.Meaning = "a signed push: the commands are inside this certificate"
		r.capabilities = protocol.ParseCapabilities(list)
	} else if words := strings.SplitN(line, " ", 3); len(words) < 3 || len(words[0]) != len(words[1]) || !d.isID(words[0]) || !d.isID(words[1]) {
		return errUnknownLine
	} else {
		d.enter(Client, inCommands, "the commands")
		if err := d.readUpdate(line, r); err != nil {
			return err
		}
	}
	d.state.hasOptions = d.state.hasOptions || r.capabilities.Has("push-options")
	return nil
}

func (d *decoder) isID(text string) bool {
	_, ok := d.parseID(text)
	return ok
}

func (d *decoder) readUpdate(line string, r *parsedLine) error {
	first, _, _ := strings.Cut(line, " ")
	d.parseID(first)
	update, capabilities, err := push.ParseCommand([]byte(line), d.formatGuess.format)
	if err != nil {
		return err
	}
	r.Old = &update.Old
	r.New = &update.New
	r.Ref = update.Ref
	r.capabilities = capabilities
	switch {
	case update.New.IsZero():
		r.Action, r.Meaning = Delete, fmt.Sprintf("delete %s, which is at %s", r.Ref, r.Old.Short())
	case update.Old.IsZero():
		r.Action, r.Meaning = Create, fmt.Sprintf("create %s at %s", r.Ref, r.New.Short())
	default:
		r.Action, r.Meaning = Update, fmt.Sprintf("update %s from %s to %s", r.Ref, r.Old.Short(), r.New.Short())
	}
	d.state.needsPack = d.state.needsPack || r.Action != Delete
	return nil
}

func (d *decoder) readCertificate(line string, r *parsedLine) error {
	switch p := &d.state; {
	case line == "push-cert-end":
		d.enter(Client, inCommands, "the commands")
		r.Meaning = "end of the certificate"
	case p.inSignature || strings.HasPrefix(line, "-----BEGIN "):
		p.inSignature = true
		r.Meaning = "the certificate's signature"
	case p.inBody:
		return d.readUpdate(line, r)
	case line == "":
		p.inBody = true
		r.Meaning = "end of the certificate's header"
	default:
		word, _, _ := strings.Cut(line, " ")
		if r.Meaning = certificateFields[word]; r.Meaning == "" {
			return errUnknownLine
		}
	}
	return nil
}
