package config

import (
	"time"

	"packd/internal/git/maintain"
)

// Maintenance is the [maintenance] table.
type Maintenance struct {
	Background  bool          `toml:"background"`   // repack and prune while serving
	PruneGrace  time.Duration `toml:"prune_grace"`  // how long unreachable objects are kept
	PruneLFS    bool          `toml:"prune_lfs"`    // also remove LFS content that nothing refers to
	KeepRemoved time.Duration `toml:"keep_removed"` // how long a removed repository can come back
}

// SetDefaults fills in what the table leaves out.
func (m *Maintenance) SetDefaults() {
	*m = Maintenance{Background: true, PruneGrace: maintain.DefaultGrace, KeepRemoved: 7 * 24 * time.Hour}
}

// Validate requires a grace period, without which stock Git could not work beside a prune.
func (m *Maintenance) Validate() error {
	if m.PruneGrace <= 0 {
		return BadKey("prune_grace", "must be above zero; to remove objects at once, run `packd maintain --prune-now`")
	}
	return nil
}
