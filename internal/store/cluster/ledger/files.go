package ledger

import (
	"context"
	"errors"
	"fmt"
	"path"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/store/cluster/bucket"
)

// A file's row goes one way: uploading, live, dead, gone. It is written before the upload starts;
// only a commit makes it live; and only dead files are deleted from the bucket. No key is used twice.

// LFS owns the LFS objects, as a repository owns its packs.
const LFS ident.RepoID = "lfs"

// ErrTombstone stops a commit whose upload took so long that it was given up.
var ErrTombstone = errors.New("the upload was discarded as abandoned before it could be committed; try again")

// File is one file in the bucket.
type File struct {
	Key      bucket.Key
	Name     string // below a repository's objects directory, or an LFS object's key
	Size     limits.Bytes
	CRC      uint32
	Modified time.Time
}

const fileColumns = `key, name, size, crc, modified`

// RecordUploads gives each file a new key, and records that its upload is about to start.
func (l *Ledger) RecordUploads(ctx context.Context, owner ident.RepoID, files []File) error {
	var batch pgx.Batch
	for i := range files {
		f := &files[i]
		f.Key = bucket.Key(fmt.Sprintf("%s/%s-%s", owner, randomName(), path.Base(f.Name)))
		batch.Queue(`INSERT INTO cluster_files (state, owner, `+fileColumns+`) VALUES ('uploading', $1, $2, $3, $4, $5, $6)`,
			owner, f.Key, f.Name, f.Size, f.CRC, f.Modified)
	}
	return send(ctx, l.pool, &batch, BulkTimeout)
}

// queuePublish makes uploads live. Its check runs at the client, so the batch must not also commit.
func queuePublish(batch *pgx.Batch, files []File) {
	if len(files) == 0 {
		return
	}
	batch.Queue(`UPDATE cluster_files SET state = 'live', since = now() WHERE key = ANY($1) AND state = 'uploading'`, keysOf(files)).
		Exec(func(done pgconn.CommandTag) error {
			if done.RowsAffected() != int64(len(files)) {
				return ErrTombstone
			}
			return nil
		})
}

func keysOf(files []File) []bucket.Key {
	keys := make([]bucket.Key, len(files))
	for i, f := range files {
		keys[i] = f.Key
	}
	return keys
}

// PublishLFS makes an uploaded LFS object live.
func (l *Ledger) PublishLFS(ctx context.Context, file File) error {
	var batch pgx.Batch
	queuePublish(&batch, []File{file})
	return send(ctx, l.pool, &batch, quickTimeout)
}

// FindLFS fails with fs.ErrNotExist unless an LFS object of that name is live.
func (l *Ledger) FindLFS(ctx context.Context, name string) (f File, err error) {
	err = l.queryRow(ctx, `SELECT `+fileColumns+` FROM cluster_files WHERE owner = $1 AND name = $2 AND state = 'live' LIMIT 1`,
		[]any{LFS, name}, &f.Key, &f.Name, &f.Size, &f.CRC, &f.Modified)
	return f, err
}

// ListLFS returns all live LFS objects.
func (l *Ledger) ListLFS(ctx context.Context) ([]File, error) {
	return collect(ctx, l, pgx.RowToStructByPos[File], liveFilesQuery, LFS)
}

// RemoveLFS gives an LFS object a tombstone.
func (l *Ledger) RemoveLFS(ctx context.Context, name string) error {
	return l.exec(ctx, `UPDATE cluster_files SET state = 'dead', since = now() WHERE owner = $1 AND name = $2 AND state = 'live'`, LFS, name)
}

// Retention says how long rows stay in a state. Any values are safe; short ones make slow work start again.
type Retention struct {
	Upload time.Duration // until an upload counts as abandoned
	Dead   time.Duration // until a dead file is deleted, which lets downloads finish
	Gone   time.Duration // until a deleted file is deleted once more, in case its upload ended late, and forgotten
}

// Sweep gives abandoned uploads tombstones, and has remove delete the files whose tombstones are old enough.
func (l *Ledger) Sweep(ctx context.Context, wait Retention, remove func([]bucket.Key) error) error {
	var batch pgx.Batch
	batch.Queue(`UPDATE cluster_files SET state = 'dead', since = now() WHERE state = 'uploading' AND since <= now() - $1::interval`, wait.Upload)
	batch.Queue(`DELETE FROM cluster_commits WHERE since < now() - interval '1 day'`)
	if err := send(ctx, l.pool, &batch, BulkTimeout); err != nil {
		return err
	}
	if err := l.sweepState(ctx, "gone", wait.Gone, remove, `DELETE FROM cluster_files WHERE key = ANY($1)`); err != nil {
		return err
	}
	return l.sweepState(ctx, "dead", wait.Dead, remove, `UPDATE cluster_files SET state = 'gone', since = now() WHERE key = ANY($1)`)
}

func (l *Ledger) sweepState(ctx context.Context, state string, age time.Duration, remove func([]bucket.Key) error, afterwards string) error {
	for {
		keys, err := collect(ctx, l, pgx.RowTo[bucket.Key],
			`SELECT key FROM cluster_files WHERE state <> 'live' AND state = $1 AND since <= now() - $2::interval LIMIT 500`, state, age)
		if err != nil || len(keys) == 0 {
			return err
		}
		if err := remove(keys); err != nil {
			return err
		}
		if err := l.exec(ctx, afterwards, keys); err != nil {
			return err
		}
	}
}
