package config

// TLS is the [tls] table. It turns the HTTP listener into an HTTPS one.
type TLS struct {
	CertFile Path `toml:"cert_file"`
	KeyFile  Path `toml:"key_file"`

	ACMEDomains     []string `toml:"acme_domains"`
	ACMEAcceptTerms bool     `toml:"acme_accept_terms"`
	ACMEEmail       string   `toml:"acme_email"`
	ACMEDirectory   string   `toml:"acme_directory"` // empty: Let's Encrypt
}

// Enabled reports whether there is a source of certificates.
func (t TLS) Enabled() bool { return t.CertFile != "" || len(t.ACMEDomains) > 0 }

// Validate requires one whole source of certificates, or none.
func (t *TLS) Validate() error {
	switch acme := len(t.ACMEDomains) > 0; {
	case t.CertFile != "" && t.KeyFile == "":
		return BadKey("cert_file", "needs key_file too")
	case t.CertFile == "" && t.KeyFile != "":
		return BadKey("key_file", "needs cert_file too")
	case acme && t.CertFile != "":
		return BadKey("acme_domains", "cannot be used with cert_file: choose one")
	case acme && !t.ACMEAcceptTerms:
		return BadKey("acme_domains", "needs acme_accept_terms = true, which agrees to the certificate authority's terms of service")
	case !acme && (t.ACMEAcceptTerms || t.ACMEEmail != "" || t.ACMEDirectory != ""):
		return BadKey("acme_domains", "must list the names to get certificates for")
	}
	return nil
}
