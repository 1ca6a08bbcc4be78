package config

import (
	"strings"

	"packd/internal/base/limits"
	"packd/internal/base/npub"
)

// Grasp is the [grasp] table.
type Grasp struct {
	Enabled     bool   `toml:"enabled"` // as --grasp
	Name        string `toml:"name"`
	Description string `toml:"description"`
	Operator    *Npub  `toml:"operator"`

	Allow []Npub `toml:"allow"` // who may own repositories; absent: everyone
	Block []Npub `toml:"block"`

	ReposPerOwner int          `toml:"repos_per_owner"`
	OwnerQuota    limits.Bytes `toml:"owner_quota"`

	PullRequestSize       limits.Bytes `toml:"pull_request_size"`
	PendingPullRequests   int          `toml:"pending_pull_requests"`
	PullRequestsPerMinute int          `toml:"pull_requests_per_minute"`

	EventSize        limits.Bytes `toml:"event_size"`
	EventsPerMinute  int          `toml:"events_per_minute"`
	QueriesPerMinute int          `toml:"queries_per_minute"`
	Subscriptions    int          `toml:"subscriptions"`
}

// SetDefaults fills in what an empty table means.
func (g *Grasp) SetDefaults() {
	*g = Grasp{
		Name: "packd", Description: "Git repositories and their Nostr relay",
		ReposPerOwner: 500, OwnerQuota: 20 * limits.GiB,
		PullRequestSize: 64 * limits.MiB, PendingPullRequests: 100, PullRequestsPerMinute: 60,
		EventSize: 192 * limits.KiB, EventsPerMinute: 600, QueriesPerMinute: 1200, Subscriptions: 500,
	}
}

// Validate checks that every limit is positive.
func (g *Grasp) Validate() error {
	for _, limit := range []struct {
		key   string
		value int64
	}{
		{"repos_per_owner", int64(g.ReposPerOwner)},
		{"owner_quota", int64(g.OwnerQuota)},
		{"pull_request_size", int64(g.PullRequestSize)},
		{"pending_pull_requests", int64(g.PendingPullRequests)},
		{"pull_requests_per_minute", int64(g.PullRequestsPerMinute)},
		{"event_size", int64(g.EventSize)},
		{"events_per_minute", int64(g.EventsPerMinute)},
		{"queries_per_minute", int64(g.QueriesPerMinute)},
		{"subscriptions", int64(g.Subscriptions)},
	} {
		if limit.value <= 0 {
			return BadKey(limit.key, "must be above zero; to lift a limit, make it large")
		}
	}
	return nil
}

// Npub is a Nostr public key.
type Npub [32]byte

// UnmarshalText reads an npub, also as a "nostr:" link.
func (n *Npub) UnmarshalText(text []byte) (err error) {
	*n, err = npub.Decode(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(string(text))), "nostr:"))
	return err
}
