package push

import (
	"context"
	"io"
	"sync"
	"time"

	"packd/internal/git/object"
	"packd/internal/git/pktline"
	"packd/internal/git/protocol"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// Advertise writes the refs and capabilities. Version 2 has no push, so it is answered in version 0.
func Advertise(ctx context.Context, r *repo.Repo, out io.Writer, opts Options) error {
	return advertise(ctx, r, out, &opts, time.Now())
}

func advertise(ctx context.Context, r *repo.Repo, out io.Writer, opts *Options, now time.Time) error {
	s, err := newService(r, r.RefSnapshot, opts)
	if err != nil {
		return err
	}
	defer s.view.Close()
	w := s.beginAdvertisement(out, now, s.view.Format())
	if opts.GitDefaults && (opts.Namespace != "" || len(s.view.Alternates()) > 0) {
		s.listWithHaves(ctx, w)
	} else {
		s.list(w)
	}
	return w.end(s.view.Format(), s.view.Shallow())
}

// AdvertiseEmpty advertises a repository that the push will create, in any one of the formats.
func AdvertiseEmpty(out io.Writer, opts Options, formats ...object.Format) error {
	settings, err := readSettings(nil, &opts)
	if err != nil {
		return err
	}
	s := &service{settings: settings, opts: &opts}
	return s.beginAdvertisement(out, time.Now(), formats...).end(formats[0], nil)
}

func (s *service) beginAdvertisement(out io.Writer, now time.Time, formats ...object.Format) *refWriter {
	w := &refWriter{Writer: listWriters.Get().(*pktline.Writer), capabilities: s.capabilities(now, formats).String()}
	w.Reset(out)
	if s.opts.Version == protocol.V1 {
		w.Line(protocol.V1.Line())
	}
	return w
}

func (s *service) capabilities(now time.Time, formats []object.Format) protocol.Capabilities {
	list := protocol.Capabilities{"report-status", "report-status-v2", "delete-refs", "side-band-64k", "quiet"}
	if s.atomic {
		list = append(list, "atomic")
	}
	if s.ofsDelta {
		list = append(list, "ofs-delta")
	}
	if s.nonceSeed != "" {
		list = append(list, "push-cert="+s.nonce(now.Unix()))
	}
	if s.pushOptions {
		list = append(list, "push-options")
	}
	if s.sessionID {
		list = append(list, "session-id="+protocol.NewSessionID())
	}
	for _, format := range formats {
		list = append(list, "object-format="+format.String())
	}
	return append(list, "agent="+protocol.Agent(s.opts.Agent))
}

// listWithHaves adds the tips of other namespaces and of alternates, which the client then need
// not send. `serve` does not advertise them, since a push may not build on them.
func (s *service) listWithHaves(ctx context.Context, w *refWriter) {
	listed := map[object.ID]bool{}
	have := func(id object.ID) {
		if !listed[id] {
			listed[id] = true
			w.ref(id, ".have")
		}
	}
	for ref := range s.view.Refs.All("refs/") {
		if s.scope.Hidden(ref.Name) {
			continue
		}
		if name, ok := s.scope.Strip(ref.Name); ok {
			listed[ref.ID] = true
			w.ref(ref.ID, name)
		} else {
			have(ref.ID)
		}
	}
	for _, objectDir := range s.view.Alternates() {
		s.alternateTips(ctx, objectDir, have)
	}
}

// listWriters keep their buffers, since growing one costs more than filling it.
var listWriters = sync.Pool{New: func() any { return pktline.NewWriter(nil) }}

// refWriter puts the capabilities on the first line.
type refWriter struct {
	*pktline.Writer
	capabilities string
	line         []byte
}

func (w *refWriter) ref(id object.ID, name refs.Name) {
	w.line = appendRef(w.line[:0], id, name)
	if w.capabilities != "" {
		w.line = append(append(w.line, 0), w.capabilities...)
		w.capabilities = ""
	}
	w.line = append(w.line, '\n')
	w.Packet(w.line)
}

func (w *refWriter) end(format object.Format, shallow []object.ID) error {
	if w.capabilities != "" {
		w.ref(format.Zero(), "capabilities^{}")
	}
	for _, id := range shallow {
		w.Line("shallow " + id.String())
	}
	w.Flush()
	err := w.Send()
	w.Reset(nil)
	listWriters.Put(w.Writer)
	return err
}
