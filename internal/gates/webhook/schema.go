package webhook

import "packd/internal/records/database"

// Schema is the outbox's table. A row holds neither URL nor secret: it names its endpoint by a hash of
// the URL. Until it is confirmed, it lists the refs that were about to move. It outlives its
// repository, since the push that it reports has happened.
var Schema = database.Schema{Component: "webhook", Steps: []database.Step{
	database.SQL(`
		CREATE TABLE webhook_outbox (
			serial SERIAL_KEY, id TEXT NOT NULL UNIQUE, endpoint TEXT NOT NULL, body BYTEA NOT NULL,
			confirmed BIGINT NOT NULL, created BIGINT NOT NULL, attempts BIGINT NOT NULL, due BIGINT NOT NULL);
		CREATE INDEX webhook_outbox_by_due ON webhook_outbox (endpoint, due)`),
	database.SQL(`ALTER TABLE webhook_outbox ADD COLUMN repo_id TEXT NOT NULL DEFAULT ''`),
}}
