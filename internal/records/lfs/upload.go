package lfs

import (
	"context"
	"crypto/sha256"
	"database/sql"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"packd/internal/base/durable"
	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/records/database"
	"packd/internal/records/quota"
)

// ErrMismatch matches errors about content that is not what its pointer says.
var ErrMismatch = errors.New("the content does not match its id and size")

// ErrRepoDeleted reports an upload that outlasted its repository.
var ErrRepoDeleted = errors.New("the repository was deleted during the upload")

var errDuplicate = errors.New("another upload came first")

// Write stores an object, durably, once all of body has proved to be what the pointer says.
func (s *Store) Write(ctx context.Context, repo ident.RepoID, p Pointer, body io.Reader, room Quota) error {
	if err := s.Freshen(ctx, repo, p.OID); err != nil {
		return err
	}
	switch _, err := s.Size(ctx, repo, p.OID); {
	case err == nil:
		return copyVerified(io.Discard, body, p)
	case !errors.Is(err, ErrMissing):
		return err
	}
	used, err := s.Usage(ctx, repo)
	if err = errors.Join(err, room.Check(used+p.Size)); err != nil {
		return err
	}
	key := newKey(p.OID)
	err = s.receive(ctx, key, p, body)
	if errors.Is(err, ErrMismatch) { // the client is shown its text
		return err
	}
	if err != nil {
		return fmt.Errorf("receive the LFS object %s: %w", p.OID, err)
	}
	ctx = context.WithoutCancel(ctx) // stored content must get its row, or be deleted
	release, err := s.Claim(ctx, repo, p.Size, room)
	if err != nil {
		return errors.Join(s.explainUnclaimed(ctx, repo, p, room, err), s.content.Delete(ctx, key))
	}
	defer release()
	err = s.db.Transact(ctx, func(tx *sql.Tx) error { return record(ctx, tx, repo, p, key) })
	switch {
	case errors.Is(err, errDuplicate):
		return s.content.Delete(ctx, key)
	case errors.Is(err, ErrRepoDeleted):
		return errors.Join(err, s.content.Delete(ctx, key))
	case err != nil: // the row may exist, so the content stays
		return fmt.Errorf("record the LFS object %s: %w", p.OID, err)
	}
	return nil
}

// explainUnclaimed returns nil if another upload has stored the same object meanwhile.
func (s *Store) explainUnclaimed(ctx context.Context, repo ident.RepoID, p Pointer, room Quota, err error) error {
	exists, lookupErr := s.db.Lookup(ctx, `SELECT 1 FROM repos WHERE id = $1`, []any{repo}, new(int))
	if lookupErr == nil && !exists {
		return ErrRepoDeleted
	}
	if !errors.Is(err, quota.ErrFull) {
		return err
	}
	if _, err := s.Size(ctx, repo, p.OID); err == nil {
		return nil
	}
	return room.exceeded()
}

func (s *Store) receive(ctx context.Context, key Key, p Pointer, body io.Reader) error {
	if err := durable.MkdirAll(s.fsys, s.incoming, 0o700); err != nil {
		return err
	}
	path := durable.TempName(s.incoming, "tmp_")
	file, err := s.fsys.Create(path, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	defer func() { _ = s.fsys.Remove(path) }() // Put may have moved it
	if err := copyVerified(file, body, p); err != nil {
		return err
	}
	if err := file.Sync(); err != nil {
		return err
	}
	return s.content.Put(ctx, key, path)
}

func copyVerified(out io.Writer, body io.Reader, p Pointer) error {
	hash := sha256.New()
	size, err := io.CopyBuffer(io.MultiWriter(hash, out), io.LimitReader(body, int64(p.Size)+1), make([]byte, 256<<10))
	if err != nil {
		return err
	}
	if sum := hex.EncodeToString(hash.Sum(nil)); limits.Bytes(size) != p.Size || OID(sum) != p.OID {
		return fmt.Errorf("%w: received %d bytes with the SHA-256 %s", ErrMismatch, size, sum)
	}
	return nil
}

// lockRepo keeps out other uploads, pruning and deletion until the transaction ends.
func lockRepo(ctx context.Context, tx *sql.Tx, repo ident.RepoID) error {
	return database.ChangeOne(ctx, tx, ErrRepoDeleted, `UPDATE repos SET state = state WHERE id = $1`, repo)
}

func record(ctx context.Context, tx *sql.Tx, repo ident.RepoID, p Pointer, key Key) error {
	if err := lockRepo(ctx, tx, repo); err != nil {
		return err
	}
	err := tx.QueryRowContext(ctx, `INSERT INTO lfs_objects (repo_id, oid, size, content_key, used_at) VALUES ($1, $2, $3, $4, $5)
		ON CONFLICT DO NOTHING RETURNING oid`, repo, p.OID, p.Size, key, time.Now().UnixMicro()).Scan(new(OID))
	if errors.Is(err, sql.ErrNoRows) {
		return errDuplicate
	} else if err != nil {
		return err
	}
	_, err = tx.ExecContext(ctx, `INSERT INTO lfs_usage (repo_id, bytes) VALUES ($1, $2)
		ON CONFLICT (repo_id) DO UPDATE SET bytes = lfs_usage.bytes + excluded.bytes`, repo, p.Size)
	return err
}

// Sweep deletes what a crash left: content that no repository holds, and uploads that have not grown
// for longer than a live one may stall.
func (s *Store) Sweep(ctx context.Context, stalled time.Duration) error {
	failures := []error{s.DeleteOrphans(ctx)}
	entries, _ := os.ReadDir(s.incoming) // it appears with the first upload
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && time.Since(info.ModTime()) > stalled {
			failures = append(failures, s.fsys.RemoveAll(filepath.Join(s.incoming, entry.Name())))
		}
	}
	return errors.Join(failures...)
}
