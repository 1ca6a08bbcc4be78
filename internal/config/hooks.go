package config

import "time"

// Hooks is the [hooks] table.
type Hooks struct {
	Dir     Path          `toml:"dir"`     // of the server-wide hooks; empty: "hooks" in the data directory
	Timeout time.Duration `toml:"timeout"` // for each run of a hook
	Env     []string      `toml:"env"`     // names of further variables that hooks inherit
}

// SetDefaults allows a hook five minutes.
func (h *Hooks) SetDefaults() { h.Timeout = 5 * time.Minute }

// Validate refuses a time limit that no hook could meet.
func (h *Hooks) Validate() error {
	if h.Timeout <= 0 {
		return BadKey("timeout", "must be above zero; to lift the limit, make it large")
	}
	return nil
}
