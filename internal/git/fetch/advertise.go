package fetch

import (
	"context"
	"fmt"

	"packd/internal/git/object"
	"packd/internal/git/protocol"
	"packd/internal/git/refs"
)

// capabilityList collects the words whose condition holds.
type capabilityList protocol.Capabilities

func (o *capabilityList) add(when bool, word string) {
	if when {
		*o = append(*o, word)
	}
}

func (s *session) capabilitiesV0(v *view, stateless bool) protocol.Capabilities {
	list := capabilityList{
		"multi_ack", "thin-pack", "side-band", "side-band-64k", "ofs-delta", "shallow", "deepen-since",
		"deepen-not", "deepen-relative", "no-progress", "include-tag", "multi_ack_detailed",
	}
	list.add(v.allowTip, "allow-tip-sha1-in-want")
	list.add(v.allowReachable, "allow-reachable-sha1-in-want")
	list.add(stateless, "no-done")
	if head, found := v.Refs.Get(v.scope.Qualify(refs.Head)); found {
		list.add(v.target(head) != "", "symref=HEAD:"+string(v.target(head)))
	}
	list.add(v.allowFilter, "filter")
	if v.sessionID {
		list = append(list, "session-id="+protocol.NewSessionID())
	}
	return append(protocol.Capabilities(list), "object-format="+v.Format().String(), "agent="+protocol.Agent(s.Agent))
}

// advertiseRefs opens a v0 or v1 conversation.
func (s *session) advertiseRefs(ctx context.Context, v *view, stateless bool) error {
	shallow, err := v.known(ctx, v.Shallow())
	if err != nil {
		return err
	}
	capabilities := s.capabilitiesV0(v, stateless).String()
	return s.sendList(ctx, v, fmt.Sprint(s.Version.Line(), capabilities, shallow), func() error {
		if s.Version == protocol.V1 {
			s.out.text(s.Version.Line())
		}
		err := s.listRefsV0(v, "\x00"+capabilities)
		for _, id := range shallow {
			s.out.id("shallow ", id, "")
		}
		return err
	})
}

// listRefsV0 ends its first line with capabilities.
func (s *session) listRefsV0(v *view, capabilities string) error {
	addLine := func(id object.ID, name refs.Name, suffix string) {
		line := append(id.AppendHex(s.out.begin()), ' ')
		s.out.end(append(append(line, name...), suffix...))
	}
	addRef := func(name refs.Name, ref refs.Ref) error {
		addLine(ref.ID, name, capabilities)
		capabilities = ""
		peeled, err := v.peeled(ref)
		if !peeled.IsZero() {
			addLine(peeled, name, "^{}")
		}
		return err
	}
	if head, found := v.ref(refs.Head); found {
		if err := addRef(refs.Head, head); err != nil {
			return err
		}
	}
	if err := v.forEachRef("", addRef); err != nil {
		return err
	}
	if capabilities != "" {
		addLine(v.Format().Zero(), "capabilities^{}", capabilities)
	}
	return nil
}

// advertiseCapabilities opens a v2 conversation.
func (s *session) advertiseCapabilities() error {
	v, err := readSettings(s.repo.Config(), s.GitDefaults)
	if err != nil {
		return err
	}
	features := capabilityList{"shallow", "wait-for-done"}
	features.add(v.allowFilter, "filter")
	features.add(v.refInWant, "ref-in-want")
	features.add(v.sidebandAll, "sideband-all")

	lines := capabilityList{protocol.V2.Line(), "agent=" + protocol.Agent(s.Agent)}
	lines.add(v.advertiseUnborn, "ls-refs=unborn")
	lines.add(!v.advertiseUnborn, "ls-refs")
	lines = append(lines, "fetch="+protocol.Capabilities(features).String(), "server-option", "object-format="+s.repo.Format().String())
	if v.sessionID {
		lines = append(lines, "session-id="+protocol.NewSessionID())
	}
	lines.add(v.objectInfo, "object-info")
	lines.add(v.bundleURIs, "bundle-uri")
	for _, line := range lines {
		s.out.text(line)
	}
	s.out.Flush()
	return s.out.Send()
}
