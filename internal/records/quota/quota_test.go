package quota

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"packd/internal/base/limits"
	"packd/internal/records/database"
	"packd/internal/testkit/enginetest"
	"packd/internal/testkit/recordstest"
)

func postgres(t *testing.T) *database.DB {
	db, err := database.OpenPostgres(t.Context(), enginetest.New(t).Postgres())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { db.Close() })
	if err := db.Migrate(t.Context(), Schema); err != nil {
		t.Fatal(err)
	}
	return db
}

func request(size, limit limits.Bytes, stored *atomic.Int64) Request {
	return Request{"app", size, limit, func(context.Context) (limits.Bytes, error) { return limits.Bytes(stored.Load()), nil }}
}

func TestWritersFillTheRoomExactly(t *testing.T) {
	db, local := postgres(t), New(recordstest.SQLite(t))
	for name, nodes := range map[string][]*Claims{"one machine": {local, local}, "cluster": {New(db), New(db)}} {
		var stored atomic.Int64
		var writers sync.WaitGroup
		for i := range 24 {
			writers.Go(func() {
				release, err := nodes[i%2].Take(t.Context(), request(10, 75, &stored))
				if err != nil {
					if !errors.Is(err, ErrFull) {
						t.Error(err)
					}
					return
				}
				defer release()
				time.Sleep(time.Millisecond)
				if i%3 > 0 { // the others give up
					stored.Add(10)
				}
			})
		}
		writers.Wait()
		if stored.Load() != 70 {
			t.Errorf("%s: %d bytes were stored under a limit of 75", name, stored.Load())
		}
		// Claims that fit are held together.
		for i := range 5 {
			release, err := nodes[i%2].Take(t.Context(), request(1, 75, &stored))
			if err != nil {
				t.Fatalf("%s: %v", name, err)
			}
			defer release()
		}
	}
}

func TestOnlyADeadNodesClaimRunsOut(t *testing.T) {
	list := &sharedList{db: postgres(t), lease: time.Second}
	if err := (claim{list, "app", "dead", 10}).write(t.Context()); err != nil {
		t.Fatal(err)
	}
	_, remove, err := list.add(t.Context(), "app", 3)
	if err != nil {
		t.Fatal(err)
	}
	defer remove()
	release, err := (&Claims{list}).Take(t.Context(), request(7, 10, new(atomic.Int64)))
	if err != nil {
		t.Fatal(err)
	}
	release()
	time.Sleep(list.lease / 2)
	others, remove, err := list.add(t.Context(), "app", 1)
	if err != nil || others != 3 {
		t.Fatalf("the other claims come to %d: %v", others, err)
	}
	remove()
}
