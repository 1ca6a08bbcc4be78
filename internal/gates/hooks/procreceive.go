package hooks

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strings"

	"packd/internal/base/display"
	"packd/internal/git/gate"
	"packd/internal/git/gitconfig"
	"packd/internal/git/pktline"
	"packd/internal/git/protocol"
)

// procPattern is a value of receive.procReceiveRefs: "[adm!]:prefix", or a prefix alone.
type procPattern struct{ flags, prefix string }

type procPatternList []procPattern

func procPatterns(config *gitconfig.Config) (list procPatternList) {
	for _, value := range config.All("receive.procreceiverefs") {
		flags, prefix, ok := strings.Cut(value, ":")
		if !ok {
			flags = "adm"
			prefix = value
		}
		list = append(list, procPattern{flags, strings.TrimRight(prefix, "/")})
	}
	return list
}

func (list procPatternList) match(u gate.Update) bool {
	for _, p := range list {
		has := func(flag string) bool { return strings.Contains(p.flags, flag) }
		adds, deletes := u.Old.IsZero(), u.New.IsZero()
		if adds && !has("a") || deletes && !has("d") || !adds && !deletes && !has("m") {
			continue
		}
		if strings.HasPrefix(string(u.Ref)+"/", p.prefix+"/") != has("!") {
			return true
		}
	}
	return false
}

// procReceive hands the claimed commands to the hook, which carries them out or gives them back.
func (r runner) procReceive(ctx context.Context) error {
	patterns := procPatterns(r.View.Config)
	var given []*gate.Command
	for _, c := range r.Pending() {
		if c.Claimed && patterns.match(c.Update) {
			given = append(given, c)
		}
	}
	if len(given) == 0 {
		return nil
	}
	report := newProcReport(r.Commands, given)
	failure := r.runProcReceive(ctx, given, report)
	for _, text := range report.errors {
		r.printError("%s", display.Safe(text))
	}
	report.apply(given, r.advice(failure))
	if failure == nil && !report.failed {
		return nil
	}
	for _, c := range r.Pending() {
		if r.Atomic || c.Claimed && patterns.match(c.Update) {
			c.Refuse("fail to run proc-receive hook", r.advice(failure))
		}
	}
	return nil
}

// runProcReceive runs the repository's hook, or else the server's: there can be only one.
func (r runner) runProcReceive(ctx context.Context, given []*gate.Command, report *procReport) error {
	paths := []string{r.repositoryFile(procReceive)}
	if r.server != nil && r.server.Dir != "" {
		paths = append(paths, filepath.Join(r.server.Dir, string(procReceive)))
	}
	programs, err := r.executables(procReceive, paths...)
	if len(programs) == 0 {
		report.addError("cannot find hook '%s'", procReceive)
		return err
	}
	return r.run(ctx, programs[0], call{interact: func(toHook io.Writer, fromHook io.Reader) {
		out, in := pktline.NewWriter(toHook), pktline.NewReader(bufio.NewReader(fromHook))
		if err := r.sendCommands(out, in, given); err != nil {
			report.addError("%v", err)
			return
		}
		report.read(in)
	}})
}

// sendCommands agrees on a version, then sends the commands, and the options if the hook asks for them.
func (r runner) sendCommands(out *pktline.Writer, in *pktline.Reader, given []*gate.Command) error {
	wants, err := r.negotiateVersion(out, in)
	if err != nil {
		return err
	}
	for _, c := range given {
		out.Packet(fmt.Appendf(nil, "%s %s %s", c.Old, c.New, c.Ref))
	}
	out.Flush()
	if wants.Has("push-options") {
		for _, option := range r.Options {
			out.Packet([]byte(option))
		}
		out.Flush()
	}
	if out.Send() != nil {
		return errors.New("fail to write commands to proc-receive hook")
	}
	return nil
}

func (r runner) negotiateVersion(out *pktline.Writer, in *pktline.Reader) (protocol.Capabilities, error) {
	var inUse protocol.Capabilities
	if r.Atomic {
		inUse = append(inUse, "atomic")
	}
	if r.Options != nil {
		inUse = append(inUse, "push-options")
	}
	out.Line(strings.TrimSuffix("version=1\x00"+inUse.String(), "\x00"))
	out.Flush()

	var version, wants string
	err := out.Send()
	for {
		var packet pktline.Packet
		if err == nil {
			packet, err = in.Next()
		}
		if err != nil {
			return nil, errors.New("fail to negotiate version with proc-receive hook")
		}
		if packet.Kind != pktline.Data {
			break
		}
		if rest, ok := strings.CutPrefix(packet.Text(), "version="); ok {
			version, wants, _ = strings.Cut(rest, "\x00")
		}
	}
	if version = cmp.Or(version, "1"); version != "0" && version != "1" {
		return nil, fmt.Errorf("proc-receive version '%s' is not supported", version)
	}
	return protocol.ParseCapabilities(wants), nil
}
