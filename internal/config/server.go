package config

import (
	"fmt"
	"net"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
)

// Server is the [server] table. Flags of `packd serve` override its addresses.
type Server struct {
	HTTP           Addr          `toml:"http"`
	SSH            Addr          `toml:"ssh"`
	Git            Addr          `toml:"git"`
	Metrics        Addr          `toml:"metrics"`
	URL            PublicURL     `toml:"url"`
	OtherURLs      []PublicURL   `toml:"other_urls"` // further addresses of this server
	TrustedProxies []Network     `toml:"trusted_proxies"`
	DrainTime      time.Duration `toml:"drain_time"`
}

// SetDefaults fills in what an empty table means.
func (s *Server) SetDefaults() {
	s.HTTP = "127.0.0.1:8418"
	s.DrainTime = 30 * time.Second
}

// Validate refuses an empty entry in other_urls.
func (s *Server) Validate() error {
	if slices.Contains(s.OtherURLs, "") {
		return BadKey("other_urls", `holds an empty URL: write one like "https://git.example.org"`)
	}
	return nil
}

// Addr is a TCP address to listen on. Empty means not to listen.
type Addr string

// UnmarshalText reads HOST:PORT or :PORT.
func (a *Addr) UnmarshalText(text []byte) error {
	addr := strings.TrimSpace(string(text))
	if addr != "" {
		_, port, _ := net.SplitHostPort(addr)
		if _, err := strconv.ParseUint(port, 10, 16); err != nil {
			return fmt.Errorf(`%q is not an address: write "127.0.0.1:8418" for this machine alone, or ":8418" for every network`, addr)
		}
	}
	*a = Addr(addr)
	return nil
}

// PublicURL is the address that clients use, with no trailing slash. It may have a path.
type PublicURL string

// UnmarshalText reads an http or https URL.
func (u *PublicURL) UnmarshalText(text []byte) error {
	parsed, err := url.Parse(strings.TrimRight(strings.TrimSpace(string(text)), "/"))
	switch {
	case len(text) == 0:
		*u = ""
	case err != nil, parsed.Scheme != "http" && parsed.Scheme != "https", parsed.Host == "",
		parsed.User != nil, parsed.RawQuery != "", parsed.Fragment != "":
		return fmt.Errorf(`%q is not a public URL: write one like "https://git.example.org", with no login or query`, text)
	default:
		*u = PublicURL(parsed.String())
	}
	return nil
}

// Path is the prefix that the server lives under, such as "/git", or empty.
func (u PublicURL) Path() string {
	parsed, err := url.Parse(string(u))
	if err != nil {
		return ""
	}
	return parsed.Path
}

// Network is an IP address or a range of them.
type Network struct{ netip.Prefix }

// UnmarshalText reads an address or CIDR notation.
func (n *Network) UnmarshalText(text []byte) (err error) {
	written := strings.TrimSpace(string(text))
	if addr, err := netip.ParseAddr(written); err == nil {
		n.Prefix = netip.PrefixFrom(addr, addr.BitLen())
		return nil
	}
	if n.Prefix, err = netip.ParsePrefix(written); err != nil {
		return fmt.Errorf(`%q is not an IP address or range: write "127.0.0.1" or "10.0.0.0/8"`, written)
	}
	return nil
}
