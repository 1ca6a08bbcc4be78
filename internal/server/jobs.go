package server

import (
	"context"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/periodic"
	"packd/internal/base/throttle"
	"packd/internal/datadir"
	"packd/internal/git/gate"
	"packd/internal/git/maintain"
)

const (
	expireEvery       = time.Minute
	prunePushLogEvery = time.Hour
	sweepLFSEvery     = time.Hour
)

// job runs while the server does. Its context ends once requests have drained, and the server waits for it.
type job func(context.Context)

// every adds a job that does some work at the start and after each interval. purpose completes "could not".
func (b *builder) every(interval time.Duration, purpose string, work func(context.Context) error) {
	b.jobs = append(b.jobs, func(ctx context.Context) {
		periodic.Run(ctx, interval, func() {
			if err := work(ctx); err != nil && ctx.Err() == nil {
				b.Log.Warn("could not "+purpose, "error", err)
			}
		})
	})
}

func (b *builder) scheduleCleanUp() {
	d := b.data
	idle := b.Config.Current().Limits.IdleTime
	b.every(expireEvery, "delete expired repositories", d.DeleteExpired)
	b.every(sweepLFSEvery, "clear up LFS content", func(ctx context.Context) error { return d.LFS.Sweep(ctx, sweepLFSEvery+idle) })
	b.every(prunePushLogEvery, "prune the push log", func(ctx context.Context) error {
		return d.PushLog.Prune(ctx, time.Now().Add(-b.Config.Current().Push.LogRetention))
	})
}

// scheduleMaintenance returns the gate that tells the scheduler of pushes.
func (b *builder) scheduleMaintenance(requests *throttle.Scheduler) gate.Gate {
	scheduler := maintain.NewScheduler(maintain.SchedulerOptions{
		Repos: b.data.Store.LocalRepos, Log: b.Log,
		Maintain: func(ctx context.Context, path ident.Repo, options maintain.Options) error {
			return b.data.Maintain(ctx, path, datadir.MaintainOptions{Options: options})
		},
		Enabled: func() bool { return b.Config.Current().Maintenance.Background },
		Busy:    func() bool { return requests.Stats().Slots.Used > 0 },
	})
	b.jobs = append(b.jobs, scheduler.Run)
	return pushCounter{scheduler: scheduler}
}

type pushCounter struct {
	gate.AllowAll
	scheduler *maintain.Scheduler
}

func (c pushCounter) Finished(_ context.Context, p *gate.Push) {
	if len(p.Updates()) > 0 {
		c.scheduler.CountPush(p.Repo)
	}
}
