package server

import (
	"cmp"
	"net"
	"net/url"
	"os"
	"sync"

	"packd/internal/config"
	githttp "packd/internal/front/http"
)

// addresses says where the server can be reached. Ports that the system chooses are known once they are open,
// which is before any request arrives.
type addresses struct {
	settings config.Server
	config   *config.Live

	mu    sync.Mutex
	ports map[string]string // by the listener's name
}

func newAddresses(settings config.Server, cfg *config.Live) *addresses {
	return &addresses{settings: settings, config: cfg, ports: map[string]string{}}
}

func (a *addresses) setBound(name string, bound net.Addr) {
	a.mu.Lock()
	defer a.mu.Unlock()
	_, a.ports[name], _ = net.SplitHostPort(bound.String())
}

// split returns the host of a listener's address, and the port that it really has.
func (a *addresses) split(name string, asked config.Addr) (host, port string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	host, port, _ = net.SplitHostPort(string(asked))
	return host, cmp.Or(a.ports[name], port)
}

func (a *addresses) gitPorts() (ssh, git string) {
	_, ssh = a.split("ssh", a.settings.SSH)
	_, git = a.split("git", a.settings.Git)
	return ssh, git
}

// url is the server's public URL, or else that of its HTTP listener, with no trailing slash.
func (a *addresses) url() string {
	if a.settings.URL != "" {
		return string(a.settings.URL)
	}
	host, port := a.split("http", a.settings.HTTP)
	if domains := a.config.Current().TLS.ACMEDomains; len(domains) > 0 {
		host = domains[0]
	} else if isAnyHost(host) {
		host = "127.0.0.1"
	}
	return a.format(host, port)
}

// nodeURL reaches this very process, where in a cluster url may lead to a load balancer.
func (a *addresses) nodeURL() string {
	cluster := a.config.Current().Cluster
	switch {
	case cluster == nil:
		return a.url()
	case cluster.NodeURL != "":
		return string(cluster.NodeURL)
	}
	host, port := a.split("http", a.settings.HTTP)
	if isAnyHost(host) {
		host, _ = os.Hostname()
	}
	return a.format(host, port) + a.prefixAt(url.URL{Host: net.JoinHostPort(host, port)})
}

// prefixAt is the escaped path that the server lives under at a host.
func (a *addresses) prefixAt(host url.URL) string {
	for _, other := range a.settings.OtherURLs {
		if own, err := url.Parse(string(other)); err == nil && githttp.NamesHost(host, *own) {
			return own.EscapedPath()
		}
	}
	return (&url.URL{Path: a.settings.URL.Path()}).EscapedPath()
}

func isAnyHost(host string) bool { return host == "" || net.ParseIP(host).IsUnspecified() }

func (a *addresses) format(host, port string) string {
	own := url.URL{Scheme: "http", Host: net.JoinHostPort(host, port)}
	if a.config.Current().TLS.Enabled() {
		own.Scheme = "https"
	}
	return own.String()
}
