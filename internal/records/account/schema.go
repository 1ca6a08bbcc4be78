package account

import (
	"packd/internal/records/catalog"
	"packd/internal/records/database"
)

// Schema is the tables of users, credentials and grants.
var Schema = database.Schema{Component: "account", Steps: []database.Step{
	database.SQL(`
		CREATE TABLE users (
			name    TEXT PRIMARY KEY,
			admin   BIGINT NOT NULL,
			created BIGINT NOT NULL
		);
		CREATE UNIQUE INDEX users_folded ON users (lower(name));
		CREATE TABLE tokens (
			id        TEXT PRIMARY KEY,
			hash      BYTEA NOT NULL UNIQUE,
			user_name TEXT NOT NULL REFERENCES users (name) ON DELETE CASCADE ON UPDATE CASCADE,
			label     TEXT NOT NULL,
			created   BIGINT NOT NULL,
			expires   BIGINT NOT NULL
		);
		CREATE INDEX tokens_user ON tokens (user_name);
		CREATE TABLE user_keys (
			fingerprint TEXT PRIMARY KEY,
			user_name   TEXT NOT NULL REFERENCES users (name) ON DELETE CASCADE ON UPDATE CASCADE,
			kind        TEXT NOT NULL,
			comment     TEXT NOT NULL,
			public_key  TEXT NOT NULL,
			created     BIGINT NOT NULL
		);
		CREATE INDEX user_keys_user ON user_keys (user_name);
		CREATE TABLE key_generation (id BIGINT PRIMARY KEY, generation BIGINT NOT NULL);
		CREATE TABLE repo_settings (
			repo     TEXT PRIMARY KEY,
			public   BIGINT NOT NULL,
			git_push BIGINT NOT NULL,
			refs_for BIGINT NOT NULL
		);
		CREATE TABLE grants (
			repo      TEXT NOT NULL,
			user_name TEXT NOT NULL REFERENCES users (name) ON DELETE CASCADE ON UPDATE CASCADE,
			role      BIGINT NOT NULL,
			PRIMARY KEY (repo, user_name)
		);
		CREATE INDEX grants_user ON grants (user_name)`),
	database.SQL(`
		UPDATE repos SET public = s.public, git_push = s.git_push, refs_for = s.refs_for FROM repo_settings s WHERE s.repo = repos.path;
		DROP TABLE repo_settings;
		DROP INDEX grants_user`),
	database.Rebuild("grants", "", `
		CREATE TABLE grants (
			repo_id   TEXT NOT NULL REFERENCES repos (id) ON DELETE CASCADE,
			user_name TEXT NOT NULL REFERENCES users (name) ON DELETE CASCADE ON UPDATE CASCADE,
			role      BIGINT NOT NULL,
			PRIMARY KEY (repo_id, user_name)
		);
		CREATE INDEX grants_user ON grants (user_name);
		INSERT INTO grants SELECT r.id, o.user_name, o.role FROM "old" o JOIN repos r ON r.path = o.repo`),
	database.SQL(`CREATE TABLE ended_sessions (hash BYTEA PRIMARY KEY, expires BIGINT NOT NULL)`),
}}

// Grants is the table of grants.
var Grants = catalog.Table{Name: "grants", Noun: "grants", Key: "user_name"}
