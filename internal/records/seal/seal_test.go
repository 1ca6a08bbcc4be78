package seal

import (
	"errors"
	"path/filepath"
	"testing"
	"time"

	"packd/internal/records/database"
	"packd/internal/testkit/recordstest"
)

func TestOnlyAWholeTicketOpensInTimeAndForItsPurpose(t *testing.T) {
	db, err := database.OpenSQLite(t.Context(), filepath.Join(t.TempDir(), "db"))
	if err != nil {
		t.Fatal(err)
	}
	defer db.Close()
	recordstest.Migrate(t, db, database.SecretSchema)
	box := func(purpose string) *Box[string] {
		b, err := New[string](t.Context(), db, purpose)
		if err != nil {
			t.Fatal(err)
		}
		return b
	}
	good, _ := box("door").Seal("alice", time.Now().Add(time.Hour))
	if got, err := box("door").Open(good); got != "alice" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
	expired, _ := box("door").Seal("alice", time.Now().Add(-time.Hour))
	foreign, _ := box("gate").Seal("alice", time.Now().Add(time.Hour))
	respelled := good[:len(good)-1] + string(good[len(good)-1]+1) // differs only in bits that base64 leaves over
	for _, bad := range []string{expired, foreign, "", "!", good[4:], good + "AAAA", good + "\n", respelled} {
		if got, err := box("door").Open(bad); !errors.Is(err, ErrInvalid) {
			t.Errorf("%q opened as %q, %v", bad, got, err)
		}
	}
}
