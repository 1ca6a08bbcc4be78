package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"packd/internal/testkit/enginetest"
)

// node is a packd in a cluster. Its repositories have no fixed directories, so Git checks an export.
type node struct{ *packd }

func (n node) onDisk() (dirOf func(repoName) string, err error) {
	exported := &packd{data: n.data + "-export"}
	if err := os.RemoveAll(exported.data); err != nil {
		return nil, err
	}
	_, err = n.run("cluster", "export", exported.data)
	return exported.repoDir, err
}

// balancer sends each use of a repository to the next node.
type balancer struct {
	node
	nodes []node
	next  *atomic.Int64
}

func (b balancer) label() string { return fmt.Sprint(len(b.nodes), " nodes") }

func (b balancer) remote(name repoName) remote {
	return b.nodes[int(b.next.Add(1))%len(b.nodes)].remote(name)
}

func (b *bench) newNode(name string, space enginetest.Space, token string) (n node, err error) {
	n.packd = &packd{bench: b, name: name, token: token, env: enginetest.Env()}
	if n.data, err = b.tempDir("node"); err != nil {
		return n, err
	}
	return n, writeFile(filepath.Join(n.data, "packd.toml"), func(out io.Writer) error {
		_, err := io.WriteString(out, space.TOML())
		return err
	})
}

func clientRepo(client int) repoName { return repoName(fmt.Sprint("client-", client)) }

// studyCluster compares nodes with a single machine. PostgreSQL and the S3 gateway run on this machine too.
func (b *bench) studyCluster() error {
	c, err := b.mainCorpus()
	if err != nil {
		return err
	}
	small, err := b.generatedCorpus(20, true)
	if err != nil {
		return err
	}
	single, err := b.newPackd("one machine", c)
	if err != nil {
		return err
	}
	for client := range clientCount {
		if err := copyTree(small.dir, single.repoDir(clientRepo(client))); err != nil {
			return err
		}
	}
	engines, err := enginetest.Start(true)
	if err != nil {
		return err
	}
	defer engines.Stop()
	nodes, err := b.importCluster(engines, single)
	if err != nil {
		return err
	}
	for _, p := range []*packd{single, nodes[0].packd, nodes[1].packd, nodes[2].packd} {
		if err := p.start(); err != nil {
			return err
		}
		defer p.stop()
	}
	if err := b.coldClones(c, nodes); err != nil {
		return err
	}
	if err := b.compare(pickWorkloads("poll", "fetch-10", "clone", "shallow", "push"), c, nodes[0], single); err != nil {
		return err
	}
	return b.pushRates(c, small, single, nodes[0], balancer{nodes[0], nodes, new(atomic.Int64)})
}

// importCluster imports a single machine into a new cluster, and prepares three nodes.
func (b *bench) importCluster(engines *enginetest.Engines, single *packd) ([]node, error) {
	space, err := engines.NewSpace()
	nodes := make([]node, 3)
	for i := 0; i < len(nodes) && err == nil; i++ {
		nodes[i], err = b.newNode("one node", space, single.token)
	}
	if err != nil {
		return nil, err
	}
	_, err = nodes[0].run("cluster", "import", single.data)
	return nodes, err
}

// coldClones has each node, with an empty disk, serve one clone, and leaves them warm.
func (b *bench) coldClones(c *corpus, nodes []node) error {
	var clones, warmUps []time.Duration
	for _, n := range nodes {
		began := time.Now()
		if _, err := n.remote(corpusName).fetch(query{wants: c.tips}.body(), nil); err != nil {
			return withLog(n.packd, err)
		}
		clones = append(clones, time.Since(began))
		n.waitIdleFor(200 * time.Millisecond)
		warmUps = append(warmUps, time.Since(began))
	}
	b.figure("a cold node's first clone", showTime(median(clones)))
	b.figure("until it is idle again", showTime(median(warmUps))+"\n")
	return nil
}

// pushRates has 16 clients push to one repository, and then each to a small one of its own.
func (b *bench) pushRates(c, small *corpus, servers ...server) error {
	fmt.Fprintln(b.out)
	t := b.newTable("pushes per second", servers[0].label(), servers[1].label(), servers[2].label())
	for _, shape := range []struct {
		name   string
		corpus *corpus
		repoOf func(int) repoName
	}{
		{"one repository", c, func(int) repoName { return corpusName }},
		{"16 repositories", small, clientRepo},
	} {
		row := []string{shape.name}
		for i, s := range servers {
			w := workload{name: shape.name, rounds: 5, writes: true, plan: func(b *bench, c *corpus, rounds int) (plan, error) {
				return b.planParallelPushes(c, rounds, fmt.Sprint("bench-", i), shape.repoOf)
			}}
			results, _, err := b.measure(w, shape.corpus, s)
			if err != nil {
				return err
			}
			row = append(row, fmt.Sprintf("%.0f", clientCount*pushesEach/results[0].median().Seconds()))
		}
		t.row(row...)
	}
	return nil
}
