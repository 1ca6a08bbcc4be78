package repo

import (
	"sync"
	"time"

	"packd/internal/base/limits"
)

// The budget of a Pool. Repositories that are in use stay open beyond it.
const (
	maxPooled      = 256
	maxPooledBytes = 1 << 30
)

// Pool keeps the most recently used repositories open, with their maps and indexes.
type Pool struct {
	options Options

	mu   sync.Mutex
	open map[string]*pooled
}

type pooled struct {
	repo *Repo
	used time.Time
}

// NewPool returns an empty pool.
func NewPool(options Options) *Pool { return &Pool{options: options, open: map[string]*pooled{}} }

// Open is like the package's Open. A repository whose configuration changed is opened afresh.
func (p *Pool) Open(dir string) (*Repo, error) {
	cached, options := p.lookUp(dir)
	if cached != nil && cached.options.Limits == options.Limits && !cached.config.Stale() {
		return cached, nil
	}
	displaced := &displacedTips{}
	if cached != nil {
		defer cached.Close()
		displaced = cached.displaced
	}
	r, err := open(dir, options, displaced)
	p.mu.Lock()
	defer p.mu.Unlock()
	if entry := p.open[dir]; entry != nil && entry.repo != cached && err == nil {
		r.Close() // another request was quicker
		return entry.repo.retain(), nil
	}
	p.drop(dir)
	if err != nil {
		return nil, err
	}
	r.index.pooled = !options.GitDefaults
	p.open[dir] = &pooled{r.retain(), time.Now()}
	p.trim()
	return r, nil
}

func (p *Pool) lookUp(dir string) (*Repo, Options) {
	p.mu.Lock()
	defer p.mu.Unlock()
	entry := p.open[dir]
	if entry == nil {
		return nil, p.options.withDefaults()
	}
	entry.used = time.Now()
	return entry.repo.retain(), p.options.withDefaults()
}

func (p *Pool) trim() {
	for len(p.open) > 1 {
		var (
			bytes  limits.Bytes
			oldest string
		)
		for dir, entry := range p.open {
			bytes += entry.repo.index.footprint() + entry.repo.objects.LayoutMemory()
			// Dropping one that is in use frees nothing, and the next request would load a second index.
			inUse := entry.repo.references.Load() > 1
			if !inUse && (oldest == "" || entry.used.Before(p.open[oldest].used)) {
				oldest = dir
			}
		}
		fits := len(p.open) <= maxPooled && bytes <= min(maxPooledBytes, p.options.withDefaults().Limits.IndexMemory())
		if fits || oldest == "" {
			return
		}
		p.drop(oldest)
	}
}

func (p *Pool) drop(dir string) {
	if entry := p.open[dir]; entry != nil {
		delete(p.open, dir)
		entry.repo.stop()
		entry.repo.Close()
	}
}

// Forget evicts a repository that was moved or removed.
func (p *Pool) Forget(dir string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.drop(dir)
}

// Close evicts every repository, and waits for their background work to stop.
func (p *Pool) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for dir, entry := range p.open {
		p.drop(dir)
		entry.repo.index.wait()
	}
}

// SetLimits applies to repositories from their next Open on.
func (p *Pool) SetLimits(bounds limits.Limits) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.options.Limits = bounds
}
