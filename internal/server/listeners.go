package server

import (
	"context"
	"errors"
	"fmt"
	"net"
	"strings"

	"golang.org/x/crypto/ssh"

	"packd/internal/config"
	"packd/internal/front/daemon"
	gitssh "packd/internal/front/ssh"
)

// transport answers the connections of one listener. It must ask throttle.Refusal about each.
type transport interface {
	// Serve accepts until the listener is closed. Requests' contexts derive from ctx: when it ends,
	// the transport closes its connections. Serve returns when no request is left running.
	Serve(ctx context.Context, l net.Listener) error
	// Drain closes idle connections, and waits until the running requests are done or ctx ends.
	Drain(ctx context.Context)
}

// endpoint is a transport and the address that it is to listen on. Its name is that of its flag.
type endpoint struct {
	name      string
	addr      config.Addr
	transport transport
}

// listener is an endpoint whose port is open.
type listener struct {
	endpoint
	net.Listener
}

// endpoints lists those that are configured. HTTP comes last, so that everything is ready once its port is open.
func (s *Server) endpoints(ctx context.Context) ([]endpoint, error) {
	settings := s.addresses.settings
	if settings.HTTP == "" {
		return nil, errors.New("the HTTP address may not be empty")
	}
	secure, err := s.tlsConfig()
	if err != nil {
		return nil, err
	}
	var all []endpoint
	if settings.Metrics != "" {
		all = append(all, endpoint{"metrics", settings.Metrics, s.newHTTPTransport(s.routes.monitoring, nil)})
	}
	if settings.SSH != "" {
		keys, err := s.hostKeys(ctx)
		if err != nil {
			return nil, err
		}
		all = append(all, endpoint{"ssh", settings.SSH, gitssh.New(s.Host, keys, s.routes.lfs.Authenticate)})
	}
	if settings.Git != "" {
		all = append(all, endpoint{"git", settings.Git, daemon.New(s.Host, s.Data.Config)})
	}
	return append(all, endpoint{"http", settings.HTTP, s.newHTTPTransport(s.Handler(), secure)}), nil
}

func (s *Server) hostKeys(ctx context.Context) ([]ssh.Signer, error) {
	keys, err := gitssh.HostKeys(ctx, s.Data.DB)
	if err != nil {
		return nil, fmt.Errorf("load the SSH host keys: %w", err)
	}
	for _, key := range keys {
		public := strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key.PublicKey())))
		s.Data.Log.Info("ssh host key", "fingerprint", ssh.FingerprintSHA256(key.PublicKey()), "key", public)
	}
	return keys, nil
}

// listen opens every port, or none.
func (s *Server) listen(endpoints []endpoint) (listeners []listener, err error) {
	for _, e := range endpoints {
		inner, err := net.Listen("tcp", string(e.addr))
		if err != nil {
			closeAll(listeners)
			return nil, fmt.Errorf("%w; choose another address with --%s", err, e.name)
		}
		s.addresses.setBound(e.name, inner.Addr())
		listeners = append(listeners, listener{e, s.connections.Listen(inner)})
	}
	return listeners, nil
}

func closeAll(listeners []listener) {
	for _, l := range listeners {
		l.Close()
	}
}
