package database

import (
	"database/sql"
	"path/filepath"
	"testing"
	"time"
)

func TestMemoSeesAnotherConnectionsChangeAtOnce(t *testing.T) {
	path := filepath.Join(t.TempDir(), FileName)
	var both [2]*DB
	for i := range both {
		db, err := OpenSQLite(t.Context(), path)
		if err != nil {
			t.Fatal(err)
		}
		defer db.Close()
		both[i] = db
	}
	var memo Memo[int, int]
	value, looks := 0, 0
	get := func() int {
		got, _ := memo.Get(both[0], 0, func() (int, error) { looks++; return value, nil })
		return got
	}
	for value < 3 {
		for before, tries := -1, 0; before != looks; tries++ { // until an answer is remembered
			before = looks
			if get() != value || tries > 1000 {
				t.Fatalf("%d after %d looks, want %d", get(), looks, value)
			}
			time.Sleep(5 * time.Millisecond)
		}
		if err := both[1].Transact(t.Context(), func(*sql.Tx) error { value++; return nil }); err != nil {
			t.Fatal(err)
		}
		if get() != value {
			t.Fatal("the change was not seen")
		}
	}
}
