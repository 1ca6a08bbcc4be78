package main

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"slices"
	"time"

	"packd/internal/base/limits"
	"packd/internal/git/object"
)

// repoName is a repository's name on a server.
type repoName string

const corpusName repoName = "corpus"

// server is packd or the peer.
type server interface {
	label() string
	remote(repoName) remote
	// onDisk says where Git can look at the repositories as they are now.
	onDisk() (dirOf func(repoName) string, err error)
	create(repoName, object.Format) error
	usage() (usage, error)
	// waitIdle waits for background work to end, so that it counts as this server's and slows no other.
	waitIdle()
}

// request is the timed part of a round. It returns the size of the pack that it got, if any.
type request func() (limits.Bytes, error)

// plan is a workload made ready for one corpus. Round 0 warms the server up and is the one checked.
type plan struct {
	round      func(s server, i int) (request, error) // untimed preparation
	check      func(s server) error                   // after round 0; nil if the client is Git
	staticTime func() (time.Duration, error)          // after the check; may be nil
}

// result is what one server showed in one workload.
type result struct {
	first time.Duration
	times []time.Duration
	cpu   time.Duration // of all timed rounds, as is pack
	pack  limits.Bytes
	peak  limits.Bytes
}

func median(times []time.Duration) time.Duration {
	sorted := slices.Sorted(slices.Values(times))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

func (r result) median() time.Duration { return median(r.times) }

// errTooSmall says that a corpus cannot give each round a request of its own.
var errTooSmall = errors.New("the repository has too few commits or tags for so many rounds")

func (b *bench) roundsOf(w workload) int {
	if b.rounds > 0 {
		return b.rounds
	}
	return w.rounds
}

// measure runs a workload on the servers in turn. The first one's answer is checked.
func (b *bench) measure(w workload, c *corpus, servers ...server) (results []result, staticTime time.Duration, err error) {
	b.logf("%s", w.name)
	rounds := b.roundsOf(w)
	p, err := w.plan(b, c, rounds)
	if err != nil {
		return nil, 0, fmt.Errorf("prepare the workload %s: %w", w.name, err)
	}
	results = make([]result, len(servers))
	for i := 0; i <= rounds; i++ {
		for at, s := range servers {
			if _, isPeer := s.(*peer); isPeer && i == 0 && w.slow {
				continue
			}
			if err := results[at].add(w, p, s, i); err != nil {
				return nil, 0, fmt.Errorf("%s, round %d on %s: %w", w.name, i, s.label(), withLog(s, err))
			}
			if i == 0 && at == 0 {
				if staticTime, err = b.afterFirstRound(p, s); err != nil {
					return nil, 0, fmt.Errorf("%s: Git does not accept the answer of %s: %w", w.name, s.label(), err)
				}
			}
		}
	}
	return results, staticTime, nil
}

func (b *bench) afterFirstRound(p plan, s server) (staticTime time.Duration, err error) {
	if !b.noCheck && p.check != nil {
		err = p.check(s)
	}
	if err != nil || p.staticTime == nil {
		return 0, err
	}
	return p.staticTime()
}

func withLog(s server, err error) error {
	if p, ok := s.(*packd); ok {
		return fmt.Errorf("%w\nits log ends:\n%s", err, p.logTail())
	}
	return err
}

func (r *result) add(w workload, p plan, s server, round int) error {
	send, err := p.round(s, round)
	if err != nil {
		return err
	}
	before, err := s.usage()
	if err != nil {
		return err
	}
	began := time.Now()
	size, err := send()
	took := time.Since(began)
	if err != nil {
		return err
	}
	if w.writes {
		s.waitIdle()
	}
	after, err := s.usage()
	r.peak = max(r.peak, after.Peak)
	if round == 0 {
		r.first = took
		return err
	}
	r.times = append(r.times, took)
	r.cpu += after.CPU - before.CPU
	r.pack += size
	return err
}

// timeStaticFile is the time in which net/http serves a file to so many clients at once.
func timeStaticFile(path string, clients int) (time.Duration, error) {
	static := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { http.ServeFile(w, r, path) }))
	defer static.Close()
	defer os.Remove(path)
	buffers := make([][512 << 10]byte, clients)
	times := make([]time.Duration, 5)
	for i := range times {
		began := time.Now()
		err := parallel(clients, func(client int) error {
			response, err := httpClient.Get(static.URL)
			if err != nil {
				return err
			}
			defer response.Body.Close()
			// The wrapper hides io.Discard's own, small, buffer.
			_, err = io.CopyBuffer(struct{ io.Writer }{io.Discard}, response.Body, buffers[client][:])
			return err
		})
		if err != nil {
			return 0, err
		}
		times[i] = time.Since(began)
	}
	return median(times), nil
}
