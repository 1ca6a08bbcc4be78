package config

import (
	"regexp"
	"slices"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
)

// Rule is one [[rule]] table.
type Rule struct {
	Name     string       `toml:"name"`
	Repos    RepoPatterns `toml:"repos"`
	Refs     RefPatterns  `toml:"refs"`
	WarnOnly bool         `toml:"warn_only"`
	Advice   string       `toml:"advice"` // the operator's own words, shown with every violation

	DenyForcePush     bool     `toml:"deny_force_push"`
	DenyDelete        bool     `toml:"deny_delete"`
	PushUsers         []Pusher `toml:"push_users"` // nil: anyone; empty: nobody
	RequireSignedPush bool     `toml:"require_signed_push"`

	TrustedRefs          RefPatterns   `toml:"trusted_refs"` // their history is not examined; empty: none
	RequireLinearHistory bool          `toml:"require_linear_history"`
	RequireSignedCommits bool          `toml:"require_signed_commits"`
	CommitMessage        *Regexp       `toml:"commit_message"`
	MaxBlobSize          *limits.Bytes `toml:"max_blob_size"`
	DenyPaths            PathPatterns  `toml:"deny_paths"`
	DenySecrets          bool          `toml:"deny_secrets"`
	AllowSecretsIn       PathPatterns  `toml:"allow_secrets_in"`
	RequireLFSObjects    bool          `toml:"require_lfs_objects"`
}

// Validate refuses what could be read in two ways.
func (r *Rule) Validate() error {
	switch {
	case r.MaxBlobSize != nil && *r.MaxBlobSize == 0:
		return BadKey("max_blob_size", "must be above zero; leave the key out for no limit")
	case len(r.TrustedRefs) > 0 && r.TrustedRefs[0].except:
		return BadKey("trusted_refs", "begins with an exception, which would trust every other ref: first name the refs to trust")
	case r.AllowSecretsIn != nil && !r.DenySecrets:
		return BadKey("allow_secrets_in", "makes exceptions to deny_secrets = true in the same [[rule]], which is missing")
	}
	return checkSelection(r.Repos, r.Refs)
}

// Names reports whether push_users holds a user.
func (r *Rule) Names(user ident.User) bool {
	return slices.ContainsFunc(r.PushUsers, func(p Pusher) bool { return user.Is(ident.User(p)) })
}

func checkSelection(repos RepoPatterns, refs RefPatterns) error {
	const empty = "is empty, which could mean all or none: leave the key out for all"
	if repos != nil && len(repos) == 0 {
		return BadKey("repos", empty)
	}
	if refs != nil && len(refs) == 0 {
		return BadKey("refs", empty)
	}
	return nil
}

// Pusher is a user's name, or the npub of a Nostr key.
type Pusher ident.User

var npubPattern = regexp.MustCompile(`^npub1[02-9ac-hj-np-z]{58}$`)

// IsNostr reports whether the name is an npub.
func (p Pusher) IsNostr() bool { return npubPattern.MatchString(string(p)) }

// UnmarshalText reads either kind of name.
func (p *Pusher) UnmarshalText(text []byte) error {
	if name := strings.TrimSpace(string(text)); npubPattern.MatchString(name) {
		*p = Pusher(name)
		return nil
	}
	return (*ident.User)(p).UnmarshalText(text)
}
