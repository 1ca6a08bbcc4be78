package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"packd/internal/git/object"
)

const (
	sustainedTime    = time.Minute
	sustainedPeriods = 6
	fetchesPerPeriod = 200
	fetchDistance    = 10
)

// sustainedRun is clients that push without a pause, each to a branch of its own, and one that fetches.
type sustainedRun struct {
	server  *packd
	corpus  *corpus
	editors []*editor
	began   time.Time
	period  time.Duration

	pushes    [sustainedPeriods]atomic.Int64
	cpu       [sustainedPeriods + 1]time.Duration // the server's, at the start and after each period
	fetches   []time.Duration
	slowest   []byte // the body of the slowest fetch
	mostPacks int

	mu     sync.Mutex
	landed [clientCount][]object.ID // each branch's commits, oldest first
}

// studySustained keeps push-16 going for a minute, beside the server's own maintenance.
func (b *bench) studySustained() error {
	c, err := b.mainCorpus()
	if err != nil {
		return err
	}
	editors, err := b.newEditors(c, "bench-sustained")
	if err != nil {
		return err
	}
	server, err := b.startPackd("packd", c)
	if err != nil {
		return err
	}
	defer server.stop()
	r := &sustainedRun{server: server, corpus: c, editors: editors, period: time.Duration(b.scale * float64(sustainedTime/sustainedPeriods))}
	if err := r.run(b.ctx); err != nil {
		return withLog(server, err)
	}
	r.report(b)
	alone, err := r.repeatSlowestFetch()
	if err != nil {
		return withLog(server, err)
	}
	b.figure("the slowest again, with no pushes, after a restart", showTime(alone))
	if b.noCheck {
		return nil
	}
	return r.check(b.repoAt(server.repoDir(corpusName)))
}

func (r *sustainedRun) run(ctx context.Context) error {
	// As in the workloads, an untimed round warms the server.
	if err := errors.Join(parallel(clientCount, r.push), r.fetch(0)); err != nil {
		return err
	}
	r.began, r.fetches = time.Now(), nil
	ctx, stop := context.WithTimeout(ctx, sustainedPeriods*r.period)
	defer stop()
	var sampler sync.WaitGroup
	defer sampler.Wait()
	sampler.Go(func() { r.sampleCPU(ctx) })
	return parallel(clientCount+1, func(client int) error {
		defer stop()
		if client == clientCount {
			return r.keepFetching(ctx)
		}
		return r.keepPushing(ctx, client)
	})
}

// sampleCPU gives a figure that other work on the machine disturbs less than it does the rate.
func (r *sustainedRun) sampleCPU(ctx context.Context) {
	for i := range r.cpu {
		select {
		case <-ctx.Done():
		case <-time.After(time.Until(r.began.Add(time.Duration(i) * r.period))):
		}
		r.cpu[i] = processCPU(r.server.cmd.Process.Pid)
	}
}

func (r *sustainedRun) keepPushing(ctx context.Context, client int) error {
	for ctx.Err() == nil {
		if err := r.push(client); err != nil {
			return err
		}
		if period := time.Since(r.began) / r.period; period < sustainedPeriods {
			r.pushes[period].Add(1)
		}
	}
	return nil
}

func (r *sustainedRun) push(client int) error {
	p, err := r.editors[client].next()
	if err != nil {
		return err
	}
	if err := sendPushes(r.server.remote(corpusName), p); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.landed[client] = append(r.landed[client], p.new)
	return nil
}

func (r *sustainedRun) keepFetching(ctx context.Context) error {
	for round := 1; ; round++ {
		if err := r.fetch(round); err != nil {
			return err
		}
		packs, err := filepath.Glob(filepath.Join(r.server.repoDir(corpusName), "objects/pack/*.pack"))
		if err != nil {
			return err
		}
		r.mostPacks = max(r.mostPacks, len(packs))
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(r.period / fetchesPerPeriod):
		}
	}
}

func (r *sustainedRun) fetch(round int) error {
	body := r.query(round).body()
	began := time.Now()
	_, err := r.server.remote(corpusName).fetch(body, nil)
	r.fetches = append(r.fetches, time.Since(began))
	if took := r.fetches[len(r.fetches)-1]; round > 0 && took == slices.Max(r.fetches) {
		r.slowest = body
	}
	return err
}

// repeatSlowestFetch tells how much of that fetch's time was its own work.
func (r *sustainedRun) repeatSlowestFetch() (time.Duration, error) {
	if err := r.server.restart(); err != nil {
		return 0, err
	}
	from := r.server.remote(corpusName)
	if _, err := from.fetch(r.query(0).body(), nil); err != nil { // this opens the repository
		return 0, err
	}
	r.server.waitIdleFor(r.period / 10)
	began := time.Now()
	_, err := from.fetch(r.slowest, nil)
	return time.Since(began), err
}

// query asks in turn for ten commits of the default branch, and for the last ten of a branch that is being pushed.
func (r *sustainedRun) query(round int) query {
	turn := round / 2
	if old, ok := behind(fetchDistance)(r.corpus, turn); ok && round%2 == 0 {
		return old
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	line := r.landed[turn%clientCount]
	q := query{wants: []object.ID{line[len(line)-1]}, haves: r.corpus.back(0)}
	if len(line) > fetchDistance {
		q.haves = []object.ID{line[len(line)-1-fetchDistance]}
	}
	return q
}

func (r *sustainedRun) report(b *bench) {
	var rates, costs []string
	for i := range r.pushes {
		rates = append(rates, fmt.Sprintf("%.0f", float64(r.pushes[i].Load())/r.period.Seconds()))
		costs = append(costs, showTime((r.cpu[i+1]-r.cpu[i])/time.Duration(max(r.pushes[i].Load(), 1))))
	}
	first, last := r.pushes[0].Load(), r.pushes[sustainedPeriods-1].Load()
	b.figure("pushes a second, in each "+showTime(r.period), strings.Join(rates, ", "))
	b.figure("the server's processor time for a push, in each", strings.Join(costs, ", "))
	b.figure("time for a push, in the last period to the first", fmt.Sprintf("%.2fx", float64(first)/float64(last)))
	sorted := slices.Sorted(slices.Values(r.fetches))
	b.figure(fmt.Sprintf("%d fetches meanwhile: median, 99th percentile, slowest", len(sorted)),
		showTime(median(sorted))+", "+showTime(sorted[len(sorted)*99/100])+", "+showTime(slices.Max(sorted)))
	b.figure("packs at most", fmt.Sprint(r.mostPacks))
}

// check has Git read every branch, with all that was pushed to it.
func (r *sustainedRun) check(served gitRepo) error {
	r.server.waitIdleFor(time.Second)
	for client, line := range r.landed {
		ref := r.editors[client].ref
		commits, err := served.ids(nil, "rev-list", "--reverse", string(ref), "^"+r.corpus.mainline[0].String())
		if err != nil {
			return err
		}
		if !slices.Equal(commits, line) {
			return fmt.Errorf("%s has %d new commits, which are not the %d that were pushed", ref, len(commits), len(line))
		}
	}
	_, err := served.run("rev-list", "--objects", "--quiet", "--branches", "^"+r.corpus.mainline[0].String())
	return err
}
