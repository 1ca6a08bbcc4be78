package ledger

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"packd/internal/base/ident"
	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// ErrUnknown is the one failure of a commit after which it may have landed.
var ErrUnknown = errors.New("the database was lost during the commit, which may or may not have landed")

// outcomeTimeout is how long a commit that got no answer keeps asking what became of it.
const outcomeTimeout = 20 * time.Second

// Tx holds a repository's row. Changes are gathered, and sent with the commit in one round trip.
type Tx struct {
	Head
	ledger  *Ledger
	repo    ident.RepoID
	conn    *pgxpool.Conn
	refs    refTable
	changed map[refs.Name]bool
	writes  pgx.Batch
}

// Lock starts a transaction that makes uploads live, and in which Move may be given updates.
// It fails with fs.ErrNotExist if the repository has been removed.
func (l *Ledger) Lock(ctx context.Context, id ident.RepoID, uploads []File, updates []refs.Update) (*Tx, error) {
	return l.begin(ctx, id, uploads, func(tx *Tx, batch *pgx.Batch) {
		batch.Queue(headQuery+` FOR NO KEY UPDATE`, id).QueryRow(tx.scan)
		if len(updates) > 0 {
			tx.queueRefs(batch, updates)
		}
	})
}

// Create starts the transaction that makes a repository. It fails with fs.ErrExist if the id is taken.
func (l *Ledger) Create(ctx context.Context, id ident.RepoID, format object.Format, uploads []File) (*Tx, error) {
	return l.begin(ctx, id, uploads, func(tx *Tx, batch *pgx.Batch) {
		tx.Head = Head{Format: format, settings: 1, horizon: 1}
		batch.Queue(`INSERT INTO cluster_repos (id, format) VALUES ($1, $2)`, id, format.String())
	})
}

func (l *Ledger) begin(ctx context.Context, id ident.RepoID, uploads []File, queue func(*Tx, *pgx.Batch)) (*Tx, error) {
	waiting, cancel := context.WithTimeout(ctx, quickTimeout)
	defer cancel()
	conn, err := l.pool.Acquire(waiting)
	if err != nil {
		return nil, translate(err)
	}
	tx := &Tx{ledger: l, repo: id, conn: conn, refs: refTable{}, changed: map[refs.Name]bool{}}
	var batch pgx.Batch
	batch.Queue(`BEGIN`)
	queue(tx, &batch)
	queuePublish(&batch, uploads)
	if err := send(ctx, conn, &batch, BulkTimeout); err != nil {
		tx.Close()
		return nil, err
	}
	return tx, nil
}

// Close rolls back unless Commit was called.
func (tx *Tx) Close() {
	if tx.conn == nil {
		return
	}
	if tx.conn.Conn().PgConn().TxStatus() != 'I' {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_, _ = tx.conn.Exec(ctx, `ROLLBACK`) // failing that, the pool closes the connection
	}
	tx.conn.Release()
	tx.conn = nil
}

// Read is Ledger.Read under the lock. It sees the transaction's uploads, but not its other changes.
func (tx *Tx) Read(ctx context.Context, known Seq) (*State, error) {
	return readState(ctx, tx.conn, tx.repo, known, false)
}

// Set gives a ref a value without any check.
func (tx *Tx) Set(ref Ref) {
	tx.refs[ref.Name] = ref
	tx.changed[ref.Name] = true
}

// PutSetting stores a file.
func (tx *Tx) PutSetting(name SettingName, file Setting) {
	tx.settings = tx.Seq + 1
	tx.writes.Queue(`INSERT INTO cluster_settings (repo, name, content, executable) VALUES ($1, $2, $3, $4)
		ON CONFLICT (repo, name) DO UPDATE SET content = excluded.content, executable = excluded.executable`,
		tx.repo, name, []byte(file.Content), file.Executable)
}

// RemoveSetting removes a file.
func (tx *Tx) RemoveSetting(name SettingName) {
	tx.settings = tx.Seq + 1
	tx.writes.Queue(`DELETE FROM cluster_settings WHERE repo = $1 AND name = $2`, tx.repo, name)
}

// Freshen gives files the present time, to within a minute.
func (tx *Tx) Freshen(names []string) {
	if len(names) > 0 {
		tx.writes.Queue(`UPDATE cluster_files SET modified = now()
			WHERE owner = $1 AND name = ANY($2) AND state = 'live' AND modified < now() - interval '1 minute'`, tx.repo, names)
	}
}

// Retire gives tombstones to the files that a repack replaced. Pruned says that objects went with them.
func (tx *Tx) Retire(files []File, pruned bool) {
	tx.writes.Queue(`UPDATE cluster_files SET state = 'dead', since = now() WHERE key = ANY($1) AND state = 'live'`, keysOf(files))
	// A node that is a whole repack behind reads all refs anyway, so older deletions can be forgotten.
	tx.horizon = max(tx.horizon, tx.Repacked)
	tx.Repacked = tx.Seq + 1
	tx.writes.Queue(`DELETE FROM cluster_refs WHERE repo = $1 AND seq <= $2 AND id = '' AND target = ''`, tx.repo, tx.horizon)
	if pruned {
		tx.Pruned = tx.Seq + 1
	}
}

// Commit applies the changes, at the next seq. After any failure but ErrUnknown they are certain not to apply.
func (tx *Tx) Commit(ctx context.Context) error {
	defer tx.Close()
	ctx = context.WithoutCancel(ctx)
	id := randomName()
	tx.queueChanges()
	tx.writes.Queue(`UPDATE cluster_repos SET seq = $2, settings_seq = $3, repacked_seq = $4, pruned_seq = $5, horizon = $6 WHERE id = $1`,
		tx.repo, tx.Seq+1, tx.settings, tx.Repacked, tx.Pruned, tx.horizon)
	tx.writes.Queue(`INSERT INTO cluster_commits (id, landed) VALUES ($1, true)`, id)
	tx.writes.Queue(`COMMIT`)
	err := send(ctx, tx.conn, &tx.writes, BulkTimeout)
	if err == nil {
		return nil
	}
	tx.Close()
	switch landed, lookErr := tx.ledger.outcome(ctx, id); {
	case lookErr != nil:
		return fmt.Errorf("%w: %w", ErrUnknown, lookErr)
	case landed:
		return nil
	}
	return err
}

func (tx *Tx) queueChanges() {
	if len(tx.changed) == 0 {
		return
	}
	var names, ids, targets [][]byte
	for name := range tx.changed {
		ref, id := tx.refs[name], []byte{}
		if !ref.ID.IsZero() {
			id = ref.ID.Raw()
		}
		names = append(names, []byte(name))
		ids = append(ids, id)
		targets = append(targets, []byte(ref.Target))
	}
	tx.writes.Queue(`INSERT INTO cluster_refs (repo, seq, name, id, target)
		SELECT $1, $2, * FROM unnest($3::bytea[], $4::bytea[], $5::bytea[])
		ON CONFLICT (repo, name) DO UPDATE SET id = excluded.id, target = excluded.target, seq = excluded.seq`,
		tx.repo, tx.Seq+1, names, ids, targets)
}

// outcome finds out whether a commit landed. A query would not do, since the commit may still
// be in transit. Inserting its id waits for it if it has arrived, and makes it fail if it has not.
func (l *Ledger) outcome(ctx context.Context, id string) (landed bool, err error) {
	ctx, cancel := context.WithTimeout(ctx, outcomeTimeout)
	defer cancel()
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		err = l.queryRow(ctx, `INSERT INTO cluster_commits AS c (id, landed) VALUES ($1, false)
			ON CONFLICT (id) DO UPDATE SET landed = c.landed RETURNING landed`, []any{id}, &landed)
		if err == nil {
			return landed, nil
		}
		select {
		case <-ctx.Done():
			return false, err
		case <-time.After(pause):
		}
	}
}
