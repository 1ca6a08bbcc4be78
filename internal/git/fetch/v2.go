package fetch

import (
	"context"

	"packd/internal/git/pktline"
	"packd/internal/git/refs"
)

// requestV2 is a request of the fetch command.
type requestV2 struct {
	request
	wantedRefs        []refs.Ref // under the client's names
	isWanted          map[refs.Name]bool
	haves             idList
	done, waitForDone bool
}

func (s *session) readFetch(ctx context.Context, v *view, arguments argumentSource) (*requestV2, error) {
	r := &requestV2{request: request{bandSize: pktline.MaxSize}, isWanted: map[refs.Name]bool{}}
	return r, arguments(func(arg Argument) error {
		switch word := arg.Keyword; {
		case word == Have:
			return r.haves.add(ctx, v, arg.ID)
		case word == Done:
			r.done = true
		case word == WaitForDone:
			r.waitForDone = true
		case word == WantRef && v.refInWant:
			return r.wantRef(ctx, v, refs.Name(arg.Text))
		case word == SidebandAll && v.sidebandAll:
			s.out.sidebandAll = true
		case word == PackfileURIs:
			return refuse("this server does not support packfile-uris; unset fetch.uriProtocols")
		case !r.enable(word):
			return r.add(ctx, v, arg)
		}
		return nil
	})
}

func (r *requestV2) wantRef(ctx context.Context, v *view, name refs.Name) error {
	ref, found := v.ref(name)
	if !found {
		return refuse("unknown ref %s", printable(string(name)))
	}
	if r.isWanted[name] {
		return refuse("duplicate want-ref %s", printable(string(name)))
	}
	r.isWanted[name] = true
	r.wantedRefs = append(r.wantedRefs, refs.Ref{Name: name, ID: ref.ID})
	return r.wants.addEach(ctx, ref.ID)
}

func (s *session) fetchV2(ctx context.Context, v *view, arguments argumentSource) error {
	r, err := s.readFetch(ctx, v, arguments)
	if err != nil || len(r.wants.ids) == 0 && !r.waitForDone {
		return s.wrap("read the fetch request", err)
	}
	r.wants.ids = distinct(r.wants.ids)
	if err := v.authorize(ctx, r.wants.ids); err != nil {
		return s.wrap("check the wants", err)
	}
	negotiation := newNegotiation(ctx, v, r.wants.ids)
	if err := negotiation.addHaves(ctx, r.haves.ids); err != nil {
		return s.wrap("look up the haves", err)
	}
	if len(r.haves.ids) > 0 && !r.done {
		if ready, err := s.acknowledge(ctx, negotiation, r.waitForDone); err != nil || !ready {
			return s.wrap("acknowledge the haves", err)
		}
	}
	info, err := v.planShallow(ctx, &r.request, true)
	if err != nil {
		return s.wrap("compute the shallow boundary", err)
	}
	if r.deepen.requested() || len(info.client) > 0 || len(v.Shallow()) > 0 {
		s.out.text("shallow-info")
		info.writeTo(s.out)
		s.out.Delim()
	}
	if len(r.wantedRefs) > 0 {
		s.out.text("wanted-refs")
		for _, ref := range r.wantedRefs {
			s.out.id("", ref.ID, " "+string(ref.Name))
		}
		s.out.Delim()
	}
	s.out.text("packfile")
	return s.wrap("send the pack", s.sendPack(ctx, v, &r.request, info, negotiation.common))
}

// acknowledge writes the acknowledgments section, and ends the answer there unless the pack follows.
func (s *session) acknowledge(ctx context.Context, n *negotiation, waitForDone bool) (ready bool, err error) {
	if !waitForDone {
		if ready, err = n.ready(ctx); err != nil {
			return false, err
		}
	}
	s.out.text("acknowledgments")
	if len(n.common) == 0 {
		s.out.text("NAK")
	}
	for _, id := range n.common {
		s.out.id("ACK ", id, "")
	}
	if !ready {
		s.out.Flush()
		return false, s.out.Send()
	}
	s.out.text("ready")
	s.out.Delim()
	return true, nil
}
