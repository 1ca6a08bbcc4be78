package ledger

import "packd/internal/records/database"

// Schema is the ledger's tables. The catalog takes their paths over, so it must be migrated first.
//
// A repository's seq rises with every change to its refs, files or settings. A deleted ref keeps a
// row with neither id nor target, so that nodes see the deletion, until horizon passes its seq.
// Timestamps only schedule clean-up, so a wrong clock does no harm.
var Schema = database.Schema{Component: "cluster", Steps: []database.Step{database.SQL(`
	CREATE TABLE cluster_repos (
		id           TEXT PRIMARY KEY,
		path         TEXT NOT NULL UNIQUE,
		format       TEXT NOT NULL,
		seq          BIGINT NOT NULL DEFAULT 1,
		settings_seq BIGINT NOT NULL DEFAULT 1,
		repacked_seq BIGINT NOT NULL DEFAULT 0,
		pruned_seq   BIGINT NOT NULL DEFAULT 0,
		horizon      BIGINT NOT NULL DEFAULT 1
	) WITH (fillfactor = 70);
	INSERT INTO cluster_repos (id, path, format) VALUES ('everywhere', '-', 'sha1');
	CREATE TABLE cluster_refs (
		repo   TEXT NOT NULL REFERENCES cluster_repos ON DELETE CASCADE,
		name   BYTEA NOT NULL,
		id     BYTEA NOT NULL,
		target BYTEA NOT NULL,
		seq    BIGINT NOT NULL,
		PRIMARY KEY (repo, name)
	);
	CREATE INDEX cluster_refs_by_seq ON cluster_refs (repo, seq);
	CREATE INDEX cluster_symrefs ON cluster_refs (repo) WHERE target <> '';
	CREATE TABLE cluster_settings (
		repo       TEXT NOT NULL REFERENCES cluster_repos ON DELETE CASCADE,
		name       TEXT NOT NULL,
		content    BYTEA NOT NULL,
		executable BOOLEAN NOT NULL,
		PRIMARY KEY (repo, name)
	);
	CREATE TABLE cluster_files (
		key      TEXT PRIMARY KEY,
		state    TEXT NOT NULL CHECK (state IN ('uploading', 'live', 'dead', 'gone')),
		owner    TEXT NOT NULL,
		name     TEXT NOT NULL,
		size     BIGINT NOT NULL,
		crc      BIGINT NOT NULL,
		modified TIMESTAMPTZ NOT NULL,
		since    TIMESTAMPTZ NOT NULL DEFAULT now()
	);
	CREATE INDEX cluster_live_files ON cluster_files (owner, name) WHERE state = 'live';
	CREATE INDEX cluster_other_files ON cluster_files (state, since) WHERE state <> 'live';
	CREATE TABLE cluster_commits (
		id     TEXT PRIMARY KEY,
		landed BOOLEAN NOT NULL,
		since  TIMESTAMPTZ NOT NULL DEFAULT now()
	);
	CREATE INDEX cluster_commits_by_age ON cluster_commits (since);
	CREATE TABLE cluster_turns (
		task  TEXT PRIMARY KEY,
		until TIMESTAMPTZ NOT NULL
	)`),
	database.SQL(`ALTER TABLE cluster_repos DROP COLUMN path`),
}}
