package ledger

import (
	"context"

	"github.com/jackc/pgx/v5"

	"packd/internal/base/ident"
	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// Ref is a direct ref, a symref, or with neither ID nor Target, one that is not there.
type Ref struct {
	Name   refs.Name
	ID     object.ID
	Target refs.Name
}

// Exists reports whether the ref has a value.
func (r Ref) Exists() bool { return !r.ID.IsZero() || r.Target != "" }

// Same reports whether two refs have one value.
func (r Ref) Same(other Ref) bool {
	return r.Target == other.Target && (r.ID == other.ID || r.ID.IsZero() && other.ID.IsZero())
}

// SettingName names a file of a repository that is neither a ref nor an object, such as "hooks/update".
type SettingName string

// Setting is such a file.
type Setting struct {
	Content    string
	Executable bool
}

// Settings are all of a repository's.
type Settings map[SettingName]Setting

// Head is a repository's row.
type Head struct {
	Format   object.Format
	Seq      Seq
	Repacked Seq
	Pruned   Seq

	settings, horizon Seq
}

// State is a repository at one seq, as told to a reader that knows an earlier one.
type State struct {
	Head
	AllRefs  bool     // else Refs holds only those that changed
	Refs     []Ref    // sorted
	Files    []File   // all live ones
	Settings Settings // nil if unchanged
}

const (
	headQuery      = `SELECT format, seq, repacked_seq, pruned_seq, settings_seq, horizon FROM cluster_repos WHERE id = $1`
	liveFilesQuery = `SELECT ` + fileColumns + ` FROM cluster_files WHERE owner = $1 AND state = 'live'`
)

func (h *Head) scan(row pgx.Row) (err error) {
	var format string
	if err := row.Scan(&format, &h.Seq, &h.Repacked, &h.Pruned, &h.settings, &h.horizon); err != nil {
		return err
	}
	h.Format, err = object.ParseFormat(format)
	return err
}

// scanRefs needs the head to have been scanned earlier in the batch.
func (h *Head) scanRefs(found func(Ref)) func(pgx.Rows) error {
	return func(rows pgx.Rows) error {
		var name, id, target []byte
		_, err := pgx.ForEachRow(rows, []any{&name, &id, &target}, func() error {
			ref := Ref{Name: refs.Name(name), ID: h.Format.Zero(), Target: refs.Name(target)}
			if len(id) == h.Format.Size() {
				ref.ID = h.Format.FromRaw(id)
			}
			found(ref)
			return nil
		})
		return err
	}
}

// Read returns what a reader at seq known, or zero, needs to catch up. It takes one round trip.
func (l *Ledger) Read(ctx context.Context, id ident.RepoID, known Seq) (*State, error) {
	return readState(ctx, l.pool, id, known, true)
}

func readState(ctx context.Context, from batcher, id ident.RepoID, known Seq, isolate bool) (*State, error) {
	var s State
	var batch pgx.Batch
	if isolate {
		batch.Queue(`BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY`)
	}
	batch.Queue(headQuery, id).QueryRow(s.scan)
	// A reader may be ahead if the database was restored from a backup.
	batch.Queue(`SELECT name, id, target FROM cluster_refs WHERE repo = $1
		AND seq > (SELECT CASE WHEN $2 BETWEEN horizon AND seq THEN $2::bigint ELSE 0 END FROM cluster_repos WHERE id = $1)
		ORDER BY name`, id, known).Query(s.scanRefs(func(ref Ref) { s.Refs = append(s.Refs, ref) }))
	batch.Queue(liveFilesQuery, id).Query(func(rows pgx.Rows) (err error) {
		s.Files, err = pgx.CollectRows(rows, pgx.RowToStructByPos[File])
		return err
	})
	settings := Settings{}
	batch.Queue(`SELECT name, content, executable FROM cluster_settings WHERE repo = $1
		AND (SELECT $2 NOT BETWEEN settings_seq AND seq FROM cluster_repos WHERE id = $1)`, id, known).Query(func(rows pgx.Rows) error {
		var name SettingName
		var content []byte
		var executable bool
		_, err := pgx.ForEachRow(rows, []any{&name, &content, &executable}, func() error {
			settings[name] = Setting{string(content), executable}
			return nil
		})
		return err
	})
	if isolate {
		batch.Queue(`COMMIT`)
	}
	if err := send(ctx, from, &batch, BulkTimeout); err != nil {
		return nil, err
	}
	s.AllRefs = known < s.horizon || known > s.Seq
	if known < s.settings || known > s.Seq {
		s.Settings = settings
	}
	return &s, nil
}
