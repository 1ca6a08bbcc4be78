package lfs

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"testing/iotest"
	"time"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/records/catalog"
	"packd/internal/testkit/recordstest"
)

var roomy = fixedQuota(limits.GiB, 0)

func fixedQuota(limit, git limits.Bytes) Quota {
	return Quota{limit, git, func(context.Context) (limits.Bytes, error) { return git, nil }}
}

func newStore(t *testing.T) (store *Store, files func() []string) {
	t.Parallel()
	dir := t.TempDir()
	db := recordstest.SQLite(t)
	recordstest.Migrate(t, db, Schema)
	recordstest.AddRepo(t, db, "app")
	store = New(db, durable.OS{}, dir, Disk{durable.OS{}, filepath.Join(dir, DirName)})
	return store, func() []string {
		found, _ := filepath.Glob(filepath.Join(dir, DirName, "*", "*"))
		return found
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func pointerTo(content string) Pointer {
	return Pointer{OID(fmt.Sprintf("%x", sha256.Sum256([]byte(content)))), limits.Bytes(len(content))}
}

func TestWrongContentLeavesNothing(t *testing.T) {
	store, files := newStore(t)
	for _, body := range []io.Reader{
		strings.NewReader("wrong"), strings.NewReader("righ"), strings.NewReader("right and more"),
		io.MultiReader(strings.NewReader("ri"), iotest.ErrReader(io.ErrUnexpectedEOF)),
	} {
		if err := store.Write(t.Context(), "app", pointerTo("right"), body, roomy); err == nil {
			t.Error("the upload passed")
		}
	}
	if _, err := store.Size(t.Context(), "app", pointerTo("right").OID); !errors.Is(err, ErrMissing) || len(files()) > 0 {
		t.Errorf("lookup: %v; files: %v", err, files())
	}
}

// barrier holds each upload in mid-stream until all have passed the first look at the quota.
type barrier struct{ *sync.WaitGroup }

func (b barrier) Read([]byte) (int, error) {
	b.Done()
	b.Wait()
	return 0, io.EOF
}

func TestRacingUploadsKeepWithinTheQuota(t *testing.T) {
	store, files := newStore(t)
	var started, uploads sync.WaitGroup
	started.Add(12)
	for i := range 12 {
		uploads.Go(func() {
			content := fmt.Sprintf("%10d", i/2) // each is sent twice
			body := io.MultiReader(barrier{&started}, strings.NewReader(content))
			err := store.Write(t.Context(), "app", pointerTo(content), body, fixedQuota(135, 100))
			if err != nil && !strings.Contains(err.Error(), "limits.repo_quota") {
				t.Error(err)
			}
		})
	}
	uploads.Wait()
	if used, _ := store.Usage(t.Context(), "app"); used != 30 || len(files()) != 3 {
		t.Errorf("%d bytes in %v", used, files())
	}
}

func TestDeletingARepositoryDeletesOnlyItsContent(t *testing.T) {
	store, files := newStore(t)
	ctx, p, old := t.Context(), pointerTo("shared"), recordstest.AddRepo(t, store.db, "old")
	must(t, store.Write(ctx, old.ID, p, strings.NewReader("shared"), roomy))
	must(t, store.Write(ctx, "app", p, strings.NewReader("shared"), roomy))
	must(t, catalog.New(store.db).Delete(ctx, old, nil))
	if err := store.Write(ctx, old.ID, pointerTo("late"), strings.NewReader("late"), roomy); !errors.Is(err, ErrRepoDeleted) {
		t.Errorf("an upload to the deleted repository gave %v", err)
	}
	must(t, store.DeleteOrphans(ctx))
	kept, err := store.Read(ctx, "app", p.OID)
	must(t, err)
	defer kept.Close()
	if content, _ := io.ReadAll(kept); string(content) != "shared" || len(files()) != 1 {
		t.Errorf("content %q, files %v", content, files())
	}
}

func TestSweepSparesLiveUploads(t *testing.T) {
	store, files := newStore(t)
	must(t, os.MkdirAll(store.incoming, 0o700))
	dead, live := filepath.Join(store.incoming, "tmp_dead"), filepath.Join(store.incoming, "tmp_live")
	must(t, errors.Join(os.WriteFile(dead, nil, 0o600), os.WriteFile(live, nil, 0o600), os.Chtimes(dead, time.Time{}, time.Unix(1, 0))))
	must(t, store.Sweep(t.Context(), time.Hour))
	if left := files(); len(left) != 1 || left[0] != live {
		t.Errorf("left: %v", left)
	}
}

func FuzzParsePointer(f *testing.F) {
	want := pointerTo("x")
	text := fmt.Sprintf("version https://git-lfs.github.com/spec/v1\noid sha256:%s\nsize 1\n", want.OID)
	for blob, isPointer := range map[string]bool{
		text: true, strings.ReplaceAll(text, "\n", "\r\n"): true, strings.TrimSpace(text): true,
		"An example:\n" + text: false, text + "more\n": false, strings.Replace(text, "size 1", "size -1", 1): false,
	} {
		if got, ok := ParsePointer([]byte(blob)); ok != isPointer || ok && got != want {
			f.Errorf("%q gives %v, %v", blob, got, ok)
		}
		f.Add([]byte(blob))
	}
	f.Fuzz(func(t *testing.T, blob []byte) {
		if p, ok := ParsePointer(blob); ok {
			if _, err := ParseOID(string(p.OID)); err != nil || p.Size < 0 {
				t.Errorf("got %v", p)
			}
		}
	})
}

func TestPruneSparesWhatAPushHasAskedForSinceTheListing(t *testing.T) {
	store, files := newStore(t)
	ctx := t.Context()
	contents := []string{"offered", "uploaded again", "passed by the rule", "unused"}
	for _, content := range contents {
		must(t, store.Write(ctx, "app", pointerTo(content), strings.NewReader(content), roomy))
	}
	_, err := store.db.ExecContext(ctx, `UPDATE lfs_objects SET used_at = 1`)
	must(t, err)
	listed, err := store.List(ctx, "app")
	must(t, err)

	must(t, store.Freshen(ctx, "app", pointerTo(contents[0]).OID))
	must(t, store.Write(ctx, "app", pointerTo(contents[1]), strings.NewReader(contents[1]), roomy))
	passed := pointerTo(contents[2])
	_, err = store.MissingForPush(ctx, "app", fmt.Appendf(nil, "version https://git-lfs.github.com/spec/v1\noid sha256:%s\nsize %d\n", passed.OID, passed.Size))
	must(t, err)

	count, size, err := store.Prune(ctx, "app", listed)
	must(t, err)
	used, err := store.Usage(ctx, "app")
	must(t, err)
	if count != 1 || size != 6 || used != 39 || len(files()) != 3 {
		t.Errorf("pruned %d objects of %d bytes, leaving %d bytes in %v", count, size, used, files())
	}
	if _, err := store.Size(ctx, "app", pointerTo("unused").OID); !errors.Is(err, ErrMissing) {
		t.Errorf("the unused object: %v", err)
	}
}
