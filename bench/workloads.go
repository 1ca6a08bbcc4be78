package main

import (
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"packd/internal/base/limits"
	"packd/internal/git/object"
)

type workload struct {
	name   string
	rounds int
	plan   planner
	writes bool
	slow   bool // the peer, which keeps nothing between requests, skips round 0
}

type planner func(b *bench, c *corpus, rounds int) (plan, error)

const (
	clientCount   = 16
	shallowRounds = 7
)

// workloads are in running order: those that write come last.
var workloads = []workload{
	{name: "cold", rounds: 21, plan: planCold},
	{name: "poll", rounds: 101, plan: planPoll},
	{name: "fetch-10", rounds: 21, plan: planFetch(1, behind(10))},
	{name: "fetch-1000", rounds: 7, plan: planFetch(1, behind(1000))},
	{name: "clone", rounds: 7, plan: planFetch(1, cloneQuery)},
	{name: "shallow", rounds: shallowRounds, plan: planFetch(1, shallowQuery)},
	{name: "blobless", rounds: 7, plan: planFetch(1, bloblessQuery)},
	{name: "storm-16", rounds: 3, plan: planIdenticalFetches, slow: true},
	{name: "push", rounds: 21, plan: planPush, writes: true},
	{name: "push-16", rounds: 5, plan: planPushesToOneRepo, writes: true},
	{name: "import", rounds: 3, plan: planImport, writes: true, slow: true},
}

func workloadNames() (names []string) {
	for _, w := range workloads {
		names = append(names, w.name)
	}
	return names
}

func pickWorkloads(names ...string) []workload {
	return slices.DeleteFunc(slices.Clone(workloads), func(w workload) bool { return !slices.Contains(names, w.name) })
}

func planPoll(_ *bench, c *corpus, _ int) (plan, error) {
	list := func(s server, line func([]byte)) error {
		return s.remote(corpusName).listRefs(c.format, line, "refs/heads/", "refs/tags/")
	}
	return plan{
		round: func(s server, _ int) (request, error) {
			return func() (limits.Bytes, error) {
				if err := s.remote(corpusName).advertise(uploadPack); err != nil {
					return 0, err
				}
				return 0, list(s, nil)
			}, nil
		},
		check: func(s server) error {
			var got []string
			if err := list(s, func(line []byte) { got = append(got, string(line)) }); err != nil {
				return err
			}
			return c.checkListing(got, "--heads", "--tags")
		},
	}, nil
}

// planCold is fetch-10 as the first request after packd starts.
func planCold(b *bench, c *corpus, rounds int) (plan, error) {
	p, err := planFetch(1, behind(10))(b, c, rounds)
	warm := p.round
	p.round = func(s server, i int) (request, error) {
		if ours, ok := s.(*packd); ok {
			if err := ours.restart(); err != nil {
				return nil, err
			}
		}
		return warm(s, i)
	}
	return p, err
}

// queryFunc gives a round's query, or false if the corpus has none for it.
type queryFunc func(c *corpus, round int) (query, bool)

func (c *corpus) back(commits int) []object.ID {
	if commits >= len(c.mainline) {
		return nil
	}
	return []object.ID{c.mainline[commits]}
}

func behind(distance int) queryFunc {
	return func(c *corpus, round int) (query, bool) {
		q := query{wants: c.back(round), haves: c.back(round + distance)}
		return q, q.haves != nil
	}
}

func cloneQuery(c *corpus, round int) (query, bool) {
	if round >= len(c.tags) {
		return query{}, false
	}
	return query{wants: slices.DeleteFunc(slices.Clone(c.tips), func(id object.ID) bool { return id == c.tags[round] })}, true
}

func shallowQuery(c *corpus, round int) (query, bool) {
	return query{wants: c.back(round), shallow: true}, round < len(c.mainline)
}

func bloblessQuery(c *corpus, round int) (query, bool) {
	return query{wants: c.back(round), blobless: true}, round < len(c.mainline)
}

// planIdenticalFetches starts behind the commits that the shallow workload asks for.
func planIdenticalFetches(b *bench, c *corpus, rounds int) (plan, error) {
	asked := max(b.rounds, shallowRounds) + 1
	return planFetch(clientCount, func(c *corpus, round int) (query, bool) { return shallowQuery(c, asked+round) })(b, c, rounds)
}

// planFetch has so many clients send each round's query at once.
func planFetch(clients int, ask queryFunc) planner {
	return func(b *bench, c *corpus, rounds int) (plan, error) {
		if _, ok := ask(c, rounds); !ok {
			return plan{}, errTooSmall
		}
		dir, err := b.tempDir("answer")
		kept := filepath.Join(dir, "answer.pack")
		checked, _ := ask(c, 0)
		return plan{
			round: func(s server, i int) (request, error) {
				q, _ := ask(c, i)
				if i == 0 {
					return fetchAtOnce(s.remote(corpusName), q, clients, kept), nil
				}
				return fetchAtOnce(s.remote(corpusName), q, clients, ""), nil
			},
			check:      func(server) error { return b.checkPack(c.gitRepo, checked, kept) },
			staticTime: func() (time.Duration, error) { return timeStaticFile(kept, clients) },
		}, err
	}
}

// fetchAtOnce saves the last client's pack as keep, unless that is empty.
func fetchAtOnce(from remote, q query, clients int, keep string) request {
	body := q.body()
	return func() (limits.Bytes, error) {
		sizes := make([]limits.Bytes, clients)
		err := parallel(clients, func(client int) (err error) {
			if keep == "" || client < clients-1 {
				sizes[client], err = from.fetch(body, nil)
				return err
			}
			return writeFile(keep, func(out io.Writer) (err error) {
				sizes[client], err = from.fetch(body, out)
				return err
			})
		})
		return slices.Max(sizes), err
	}
}

// checkListing compares the lines of ls-refs with git show-ref.
func (r gitRepo) checkListing(got []string, selection ...string) error {
	out, err := r.run(append([]string{"show-ref", "--dereference"}, selection...)...)
	if err != nil {
		return err
	}
	var want []string
	for line := range strings.SplitSeq(out, "\n") {
		if id, name, _ := strings.Cut(line, " "); strings.HasSuffix(name, "^{}") {
			want[len(want)-1] += " peeled:" + id
		} else {
			want = append(want, line)
		}
	}
	if !slices.Equal(got, want) {
		return fmt.Errorf("the %d refs listed differ from Git's %d", len(got), len(want))
	}
	return nil
}
