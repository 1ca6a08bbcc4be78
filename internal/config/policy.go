package config

import (
	"encoding/base64"
	"errors"
	"net/url"
	"regexp"
	"strings"
	"time"
)

const defaultTimeout = 10 * time.Second

// Policy is the [policy] table: a service that is asked about every push.
type Policy struct {
	URL        ServiceURL    `toml:"url"`
	Secret     SigningSecret `toml:"secret"`
	Timeout    time.Duration `toml:"timeout"`
	InspectURL PublicURL     `toml:"inspect_url"` // where the service reaches this server
}

// SetDefaults fills in what an empty table means.
func (p *Policy) SetDefaults() { p.Timeout = defaultTimeout }

// Validate checks that the service can be called.
func (p *Policy) Validate() error { return checkService(p.URL, p.Secret, p.Timeout) }

// Webhook is one [[webhook]] table.
type Webhook struct {
	URL     ServiceURL    `toml:"url"`
	Secret  SigningSecret `toml:"secret"`
	Timeout time.Duration `toml:"timeout"`
	Repos   RepoPatterns  `toml:"repos"`
	Refs    RefPatterns   `toml:"refs"`
}

// SetDefaults fills in what an empty table means.
func (w *Webhook) SetDefaults() { w.Timeout = defaultTimeout }

// Validate checks that the endpoint can be called.
func (w *Webhook) Validate() error {
	if err := checkSelection(w.Repos, w.Refs); err != nil {
		return err
	}
	return checkService(w.URL, w.Secret, w.Timeout)
}

// checkWebhooks refuses a repeated URL, since the outbox knows an endpoint by it.
func checkWebhooks(webhooks []Webhook) error {
	seen := map[ServiceURL]bool{}
	for _, webhook := range webhooks {
		if seen[webhook.URL] {
			return BadKey("webhook", "two have the same url, at %s: merge them, or tell them apart with a query such as ?2", webhook.URL)
		}
		seen[webhook.URL] = true
	}
	return nil
}

const makeSecret = `make one with: echo "whsec_$(openssl rand -base64 32)"`

func checkService(url ServiceURL, secret SigningSecret, timeout time.Duration) error {
	switch {
	case url == "":
		return errors.New(`url is missing: add one like url = "http://127.0.0.1:9000/push"`)
	case secret == "":
		return errors.New("secret is missing: " + makeSecret)
	case timeout <= 0:
		return BadKey("timeout", "must be above zero")
	}
	return nil
}

// ServiceURL is where packd posts. Any part after the host may be a credential.
type ServiceURL string

// UnmarshalText reads an http or https URL.
func (u *ServiceURL) UnmarshalText(text []byte) error {
	written := strings.TrimSpace(string(text))
	if parsed, err := url.Parse(written); err != nil || parsed.Scheme != "http" && parsed.Scheme != "https" || parsed.Host == "" {
		return errors.New(`is not an http or https URL: write one like "http://127.0.0.1:9000/push"`)
	}
	*u = ServiceURL(written)
	return nil
}

// String is the part that may be logged.
func (u ServiceURL) String() string {
	parsed, err := url.Parse(string(u))
	if err != nil {
		return ""
	}
	return parsed.Scheme + "://" + parsed.Host
}

// SigningSecret holds the bytes of a Standard Webhooks key.
type SigningSecret string

// UnmarshalText reads "whsec_" and base64. Its errors never repeat the text.
func (s *SigningSecret) UnmarshalText(text []byte) error {
	encoded, prefixed := strings.CutPrefix(strings.TrimSpace(string(text)), "whsec_")
	key, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "="))
	if !prefixed || err != nil || len(key) == 0 {
		return errors.New(`must be "whsec_" followed by base64: ` + makeSecret)
	}
	*s = SigningSecret(key)
	return nil
}

func (SigningSecret) String() string { return "whsec_..." }

// Push is the [push] table.
type Push struct {
	NewBranchMessage string        `toml:"new_branch_message"`
	LogRetention     time.Duration `toml:"log_retention"`
}

// SetDefaults fills in what an empty table means.
func (p *Push) SetDefaults() { p.LogRetention = 90 * 24 * time.Hour }

var placeholder = regexp.MustCompile(`\{\w+\}`)

// Validate checks the message's placeholders.
func (p *Push) Validate() error {
	for _, name := range placeholder.FindAllString(p.NewBranchMessage, -1) {
		if name != "{repo}" && name != "{branch}" && name != "{user}" {
			return BadKey("new_branch_message", "%s is not known: use {repo}, {branch} or {user}", name)
		}
	}
	if p.LogRetention <= 0 {
		return BadKey("log_retention", `must be above zero; to keep the log for good, write "5000w"`)
	}
	return nil
}
