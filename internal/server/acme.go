package server

import (
	"cmp"
	"crypto/tls"

	"golang.org/x/crypto/acme"
	"golang.org/x/crypto/acme/autocert"

	"packd/internal/base/version"
	"packd/internal/config"
	"packd/internal/records/acmecache"
)

// acmeConfig gets and renews certificates by the tls-alpn-01 challenge, which needs no second port.
func (s *Server) acmeConfig(settings config.TLS) *tls.Config {
	manager := &autocert.Manager{
		Prompt:     autocert.AcceptTOS, // the configuration must say so
		HostPolicy: autocert.HostWhitelist(settings.ACMEDomains...),
		Email:      settings.ACMEEmail,
		Cache:      acmecache.Cache{DB: s.Data.DB},
		Client:     &acme.Client{DirectoryURL: cmp.Or(settings.ACMEDirectory, autocert.DefaultACMEDirectory), UserAgent: version.Agent()},
	}
	return manager.TLSConfig()
}
