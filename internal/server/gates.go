package server

import (
	"cmp"
	"context"
	"fmt"

	"packd/internal/front/lfsapi"
	"packd/internal/gates/changes"
	"packd/internal/gates/hooks"
	"packd/internal/gates/messages"
	"packd/internal/gates/rules"
	"packd/internal/gates/webhook"
	"packd/internal/git/gate"
	"packd/internal/records/database"
)

// gates returns all but GRASP's, which comes before them, in the order in which they judge a push.
func (b *builder) gates(ctx context.Context, policyGate, countPushes gate.Gate) (gate.Chain, error) {
	d := b.data
	outbox, err := b.webhooks(ctx)
	if err != nil {
		return nil, err
	}
	chain := gate.Chain{
		&changes.Gate{DB: d.DB, Log: b.Log},
		&rules.Gate{Sources: d.RuleSources(), Config: b.Config, Log: b.Log},
		policyGate,
		d.Store.WrapHooks(hooks.Gate{Server: b.hookSettings}),
		messages.Gate{Config: b.Config},
		outbox,
		d.PushLog,
		lfsapi.QuotaGate{Store: d.LFS},
		countPushes,
	}
	if b.Gate != nil {
		chain = append(chain, b.Gate)
	}
	return chain, nil
}

func (b *builder) hookSettings() hooks.Server {
	settings := b.Config.Current().Hooks
	return hooks.Server{Dir: cmp.Or(string(settings.Dir), b.data.Store.HooksDir()), Timeout: settings.Timeout, Env: settings.Env, Log: b.Log}
}

func (b *builder) webhooks(ctx context.Context) (*webhook.Outbox, error) {
	outbox := webhook.New(webhook.Options{DB: b.data.DB, Config: b.Config, Log: b.Log, View: b.data.View})
	if b.data.DB.Dialect == database.SQLite { // in a cluster, other nodes' pushes are under way
		if err := outbox.Recover(ctx); err != nil {
			return nil, fmt.Errorf("recover the webhook outbox: %w", err)
		}
	}
	b.jobs = append(b.jobs, outbox.Run)
	return outbox, nil
}
