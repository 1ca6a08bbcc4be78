// Package daemon is the git:// transport. Its callers are anonymous.
package daemon

import (
	"context"
	"errors"
	"io"
	"net"

	"packd/internal/base/ident"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
	"packd/internal/config"
	"packd/internal/front/stream"
	"packd/internal/git/pktline"
	"packd/internal/host"
)

// Server answers git:// connections.
type Server struct {
	*stream.Acceptor
	host   *host.Host
	config *config.Live
}

// New returns a server that is not listening yet.
func New(h *host.Host, cfg *config.Live) *Server {
	s := &Server{host: h, config: cfg}
	s.Acceptor = stream.NewAcceptor(s.handle, h.Observer.Log)
	return s
}

func (s *Server) handle(ctx, draining context.Context, conn net.Conn) {
	idle, remote := s.host.Limits.IdleTime, throttle.RemoteAddr(conn.RemoteAddr().String())
	in := &throttle.IdleReader{Source: conn, SetDeadline: conn.SetReadDeadline, Limit: idle}
	opening, err := readOpening(draining, conn, in)
	if errors.Is(err, io.EOF) || errors.Is(err, net.ErrClosed) {
		return // it asked for nothing, as health checks do
	}
	defer stream.Linger(conn)
	ctx, job := s.host.Scheduler.Begin(throttle.WithConn(ctx, conn), remote)
	defer job.End()
	in = &throttle.IdleReader{Source: conn, SetDeadline: conn.SetReadDeadline, Limit: idle, Job: job}
	out := throttle.IdleWriter{Dest: conn, SetDeadline: conn.SetWriteDeadline, Limit: idle, Job: job}
	ctx, record := s.host.Observer.Begin(ctx, ident.Git, remote)
	defer s.host.Observer.End(record)
	if err == nil {
		err = s.serve(ctx, opening, in, out)
	}
	host.Record(ctx, err)
	if host.IsRefusal(err) {
		_ = pktline.SendError(out, host.Explain(ctx, err)) // the client may be gone
	}
}

func readOpening(draining context.Context, conn net.Conn, in io.Reader) (string, error) {
	if err := throttle.Refusal(conn); err != nil {
		return "", host.RefusalOf(err)
	}
	defer context.AfterFunc(draining, func() { conn.Close() })()
	packet, err := pktline.NewReader(in).Next()
	if err == nil || errors.Is(err, io.EOF) || errors.Is(err, net.ErrClosed) {
		return string(packet.Data), err
	}
	return "", host.Refuse(host.BadRequest, "this port speaks git://, and got no request: %v", err)
}

func (s *Server) serve(ctx context.Context, opening string, in io.Reader, out io.Writer) error {
	r, err := parseRequest(opening)
	if err != nil {
		return err
	}
	path, err := stream.ParsePath(r.path, ident.Anonymous)
	if folder, virtual := s.config.Current().Daemon.Folder(r.host); virtual && err == nil {
		path, err = stream.ParsePath(string(folder+"/"+path), ident.Anonymous)
	}
	if err != nil {
		return err
	}
	return s.host.Serve(ctx, host.Request{
		Caller:  host.Caller{Protocol: ident.Git, Remote: observe.From(ctx).Remote},
		Service: r.service, Repo: path, Version: r.version, In: in, Out: out,
	})
}
