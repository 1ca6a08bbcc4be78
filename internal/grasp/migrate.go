package grasp

import (
	"context"

	"packd/internal/nostr"
	"packd/internal/records/database"
)

// Migrate prepares the tables without starting a service, for copying them.
func Migrate(ctx context.Context, db *database.DB) error {
	if _, err := nostr.OpenStore(ctx, db); err != nil {
		return err
	}
	return db.Migrate(ctx, "grasp", schema)
}
