package main

import (
	"fmt"
	"os"
	"path/filepath"

	"packd/internal/base/limits"
)

// studyRealGit times whole Git commands, the client's work included.
func (b *bench) studyRealGit() error {
	c, err := b.mainCorpus()
	if err != nil {
		return err
	}
	ours, err := b.startPackd("packd", c)
	if err != nil {
		return err
	}
	defer ours.stop()
	theirs, err := b.startPeer(b.git, c)
	if err != nil {
		return err
	}
	defer theirs.stop()
	t := b.newTable("command", "from packd", "from the peer")
	for _, w := range []workload{
		{name: "git clone --bare", rounds: 3, plan: planGitClone},
		{name: "git fetch of 10 commits", rounds: 7, plan: planGitFetch},
	} {
		results, _, err := b.measure(w, c, ours, theirs)
		if err != nil {
			return err
		}
		t.row(w.name, showTime(results[0].median()), showTime(results[1].median()))
	}
	return nil
}

// runGit runs a command that names the server's repository as origin.
func runGit(in gitRepo, s server, args ...string) request {
	from := s.remote(corpusName)
	settings := []string{"-c", "url." + from.url + ".insteadOf=origin:", "-c", "gc.auto=0", "-c", "maintenance.auto=false"}
	if from.token != "" {
		settings = append(settings, "-c", "http.extraHeader=Authorization: Bearer "+from.token)
	}
	return func() (limits.Bytes, error) {
		_, err := in.run(append(settings, args...)...)
		return 0, err
	}
}

func planGitClone(b *bench, _ *corpus, _ int) (plan, error) {
	dir, err := b.tempDir("clone")
	target := filepath.Join(dir, "clone.git")
	return plan{
		round: func(s server, _ int) (request, error) {
			return runGit(b.repoAt(""), s, "clone", "--bare", "--quiet", "origin:", target), os.RemoveAll(target)
		},
	}, err
}

// planGitFetch has a client for each server, which begins far enough behind to catch up by ten commits in each round.
func planGitFetch(b *bench, c *corpus, rounds int) (plan, error) {
	start := 10 * (rounds + 1)
	if start >= len(c.mainline) {
		return plan{}, errTooSmall
	}
	fetch := func(client gitRepo, s server, back int) request {
		return runGit(client, s, "fetch", "--quiet", "origin:", fmt.Sprint(c.mainline[back], ":refs/heads/fetched"))
	}
	clients := map[server]gitRepo{}
	return plan{
		round: func(s server, i int) (request, error) {
			if i == 0 {
				dir, err := b.tempDir("fetch")
				if err != nil {
					return nil, err
				}
				if clients[s], err = b.initRepo(filepath.Join(dir, "client.git"), c.format); err != nil {
					return nil, err
				}
				if _, err := fetch(clients[s], s, start)(); err != nil {
					return nil, err
				}
			}
			return fetch(clients[s], s, start-10*(i+1)), nil
		},
	}, nil
}
