// Package ssh is the SSH transport. A user's key alone says who they are, and only Git's commands run.
package ssh

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/netip"
	"time"

	"golang.org/x/crypto/ssh"

	"packd/internal/base/ident"
	"packd/internal/base/throttle"
	"packd/internal/front/stream"
	"packd/internal/host"
)

const (
	serverVersion = "SSH-2.0-packd"
	loginTime     = 2 * time.Minute // people confirm host keys and type passphrases in it
)

// LFSAuthenticator answers git-lfs-authenticate.
type LFSAuthenticator func(ctx context.Context, c host.Caller, path ident.Repo, operation string, out io.Writer) error

// Server answers SSH connections.
type Server struct {
	*stream.Acceptor
	host *host.Host
	keys []ssh.Signer
	lfs  LFSAuthenticator
}

// New returns a server that is not listening yet.
func New(h *host.Host, hostKeys []ssh.Signer, lfs LFSAuthenticator) *Server {
	s := &Server{host: h, keys: hostKeys, lfs: lfs}
	s.Acceptor = stream.NewAcceptor(s.handle, h.Observer.Log)
	return s
}

func (s *Server) handle(ctx, draining context.Context, conn net.Conn) {
	remote := throttle.RemoteAddr(conn.RemoteAddr().String())
	_ = conn.SetDeadline(time.Now().Add(min(loginTime, s.host.Limits.IdleTime)))
	if err := throttle.Refusal(conn); err != nil {
		s.disconnect(ctx, conn, remote, host.RefusalOf(err))
		return
	}
	attempt := login{host: s.host, ctx: ctx, remote: remote}
	stopClosing := context.AfterFunc(draining, func() { conn.Close() })
	client, channels, requests, err := ssh.NewServerConn(conn, attempt.config(s.keys))
	stopClosing()
	if err != nil {
		if attempt.failure != nil { // and not a health check or a scan for host keys
			s.logRefusal(ctx, remote, attempt.recordFailure())
		}
		return
	}
	_ = conn.SetDeadline(time.Time{})
	throttle.LoggedIn(conn)
	go ssh.DiscardRequests(requests) // which refuses port forwarding
	c := &connection{Server: s, raw: conn, client: client, remote: remote}
	c.serve(ctx, draining, channels)
}

// logRefusal logs a connection that ran no command, and words the reason for its client.
func (s *Server) logRefusal(ctx context.Context, remote netip.Addr, err error) string {
	ctx, record := s.host.Observer.Begin(ctx, ident.SSH, remote)
	defer s.host.Observer.End(record)
	record.Service = "login"
	host.Record(ctx, err)
	return host.Explain(ctx, err)
}

// disconnect sends a disconnect message before any key exchange, which costs nothing and which
// clients show. The library has no way to send one (RFC 4253, sections 6 and 11.1).
func (s *Server) disconnect(ctx context.Context, conn net.Conn, remote netip.Addr, err error) {
	const tooManyConnections, block = 12, 8
	payload := ssh.Marshal(struct {
		Reason            uint32 `sshtype:"1"`
		Message, Language string
	}{Reason: tooManyConnections, Message: s.logRefusal(ctx, remote, err)})
	padding := 2*block - (4+1+len(payload))%block
	packet := binary.BigEndian.AppendUint32([]byte(serverVersion+"\r\n"), uint32(1+len(payload)+padding))
	packet = append(append(append(packet, byte(padding)), payload...), make([]byte, padding)...)
	if _, err := conn.Write(packet); err == nil {
		stream.Linger(conn)
	}
}
