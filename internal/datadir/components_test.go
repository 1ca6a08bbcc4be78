package datadir

import (
	"log/slog"
	"slices"
	"testing"

	"packd/internal/config"
	"packd/internal/records/database"
)

// A table that is not in the list would lose its rows in `repo adopt`.
func TestEveryTableOfARepositoryCanBeAdopted(t *testing.T) {
	d, err := Open(t.Context(), t.TempDir(), config.Fixed(config.Default()), slog.Default())
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	referring, err := database.Column[string](t.Context(), d.DB,
		`SELECT m.name FROM sqlite_master m, pragma_foreign_key_list(m.name) k WHERE k."table" = 'repos' ORDER BY 1`)
	listed := []string{"lfs_usage"} // which is counted anew
	for _, c := range components(d.layout(), false) {
		for _, table := range c.tables {
			listed = append(listed, table.Name)
		}
	}
	slices.Sort(listed)
	if err != nil || !slices.Equal(referring, listed) {
		t.Errorf("these refer to a repository: %v; these are listed: %v; %v", referring, listed, err)
	}
}
