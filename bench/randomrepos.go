package main

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"time"
)

// studyRandomRepos fetches from 1,000 mid-sized repositories in random order, which is more than stay open.
func (b *bench) studyRandomRepos() error {
	const objects = 50_000
	c, err := b.generatedCorpus(max(40, b.scaled(objects/objectsPerCommit)), true)
	if err != nil {
		return err
	}
	ours, err := b.newPackd("packd", c)
	if err != nil {
		return err
	}
	theirs, err := b.startPeer(b.git, c)
	if err != nil {
		return err
	}
	defer theirs.stop()
	names := make([]repoName, b.scaled(1000))
	for i := range names {
		names[i] = repoName(fmt.Sprint("app", i))
		for _, dirOf := range []func(repoName) string{ours.repoDir, theirs.repoDir} {
			if err := copyTree(dirOf(corpusName), dirOf(names[i])); err != nil {
				return err
			}
		}
	}
	ours.env = []string{traceHeap}
	if err := ours.start(); err != nil {
		return err
	}
	defer ours.stop()
	ours.waitIdleFor(time.Second)

	random := rand.New(rand.NewPCG(1, 1))
	visits := make([]repoName, 2*len(names)+1)
	for i := range visits {
		visits[i] = names[random.IntN(len(names))]
	}
	t := b.newTable("workload", "packd", "peer", "speed-up")
	for _, w := range []workload{
		{name: "fetch-10", rounds: len(visits) - 1, plan: planVisits(visits, behind(10), random)},
		{name: "clone", rounds: len(visits) / 10, plan: planVisits(visits[len(visits)/2:], cloneOfTip, random)},
	} {
		results, _, err := b.measure(w, c, ours, theirs)
		if err != nil {
			return err
		}
		t.row(w.name, showTime(results[0].median()), showTime(results[1].median()), showRatio(results[1].median(), results[0].median()))
	}
	fmt.Fprintln(b.out)
	return b.reportHeap(ours)
}

func cloneOfTip(c *corpus, round int) (query, bool) { return query{wants: c.back(round)}, true }

// planVisits asks one repository in each round. The repositories are copies, so each round asks about
// another commit, in the newer half of the history: packd's cache of rebuilt entries is shared by all of them.
func planVisits(visits []repoName, ask queryFunc, random *rand.Rand) planner {
	return func(b *bench, c *corpus, _ int) (plan, error) {
		commits := random.Perm(len(c.mainline) / 2)
		queryOf := func(round int) query {
			q, _ := ask(c, commits[round%len(commits)])
			return q
		}
		dir, err := b.tempDir("answer")
		kept := filepath.Join(dir, "answer.pack")
		return plan{
			round: func(s server, i int) (request, error) {
				keep := ""
				if i == 0 {
					keep = kept
				}
				return fetchAtOnce(s.remote(visits[i%len(visits)]), queryOf(i), 1, keep), nil
			},
			check: func(server) error { return b.checkPack(c.gitRepo, queryOf(0), kept) },
		}, err
	}
}
