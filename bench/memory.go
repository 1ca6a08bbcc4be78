package main

import (
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"time"

	"packd/internal/git/object"
)

func (b *bench) reportHeap(p *packd) error {
	heap, err := p.peakHeap()
	if err == nil {
		b.figure("peak heap", showSize(heap))
	}
	return err
}

// studyManyRepos starts a server on 10,000 small repositories and clones each.
func (b *bench) studyManyRepos() error {
	c, err := b.generatedCorpus(20, true)
	if err != nil {
		return err
	}
	p, err := b.newPackd("packd", c)
	if err != nil {
		return err
	}
	names := make([]repoName, b.scaled(10_000))
	for i := range names {
		names[i] = repoName(fmt.Sprintf("team%d/app%d", i/100, i))
		if err := copyTree(p.repoDir(corpusName), p.repoDir(names[i])); err != nil {
			return err
		}
	}
	p.env = []string{traceHeap}
	if err := p.start(); err != nil {
		return err
	}
	defer p.stop()
	b.figure("start-up", showTime(p.startUp)+"\n")
	t := b.newTable("repositories cloned", "open files", "private memory")
	body := query{wants: c.tips}.body()
	for i, name := range names {
		if _, err := p.remote(name).fetch(body, nil); err != nil {
			return withLog(p, err)
		}
		if (i+1)%max(1, len(names)/5) == 0 {
			pid := p.cmd.Process.Pid
			t.row(fmt.Sprint(i+1), fmt.Sprint(openFiles(pid)), showSize(privateMemory(pid)))
		}
	}
	return nil
}

// studyBigFile pushes and clones one incompressible file of 2 GiB.
func (b *bench) studyBigFile() error {
	dir, err := b.tempDir("big-file")
	if err != nil {
		return err
	}
	source, err := b.initRepo(filepath.Join(dir, "source.git"), object.SHA1)
	if err != nil {
		return err
	}
	if err := source.fastImport(func(out io.Writer) { writeBigFile(out, int64(b.scaled(2048))<<20) }); err != nil {
		return err
	}
	c, err := readCorpus(source)
	if err != nil {
		return err
	}
	u := update{c.branch, c.format.Zero(), c.mainline[0]}
	path := filepath.Join(dir, "body")
	if err := c.writeWholePush(path, u); err != nil {
		return err
	}
	p, err := b.startPackd("packd", nil, traceHeap)
	if err != nil {
		return err
	}
	defer p.stop()
	began := time.Now()
	if err := pushFile(p.remote(corpusName), u, path); err != nil {
		return withLog(p, err)
	}
	b.figure("push", showTime(time.Since(began)))
	began = time.Now()
	q := query{wants: c.tips}
	size, err := fetchAtOnce(p.remote(corpusName), q, 1, path)()
	if err != nil {
		return withLog(p, err)
	}
	b.figure("clone of "+showSize(size)+", into a file", showTime(time.Since(began)))
	if !b.noCheck {
		if err := b.checkPack(source, q, path); err != nil {
			return err
		}
	}
	p.waitIdleFor(time.Second)
	return b.reportHeap(p)
}

// studyManyClones runs 64 different clones at once, and small fetches beside them.
func (b *bench) studyManyClones() error {
	const clones = 64
	c, err := b.mainCorpus()
	if err != nil {
		return err
	}
	p, err := b.startPackd("packd", c, traceHeap)
	if err != nil {
		return err
	}
	defer p.stop()
	from := p.remote(corpusName)
	began := time.Now()
	done := make(chan error, 1)
	go func() {
		done <- parallel(clones, func(i int) error {
			q, _ := cloneQuery(c, i)
			_, err := from.fetch(q.body(), nil)
			return err
		})
	}()
	var waits []time.Duration
	for round := 0; round == 0 || len(done) == 0; round++ {
		time.Sleep(20 * time.Millisecond)
		q, ok := behind(10)(c, round)
		if !ok {
			break
		}
		asked := time.Now()
		if _, err := from.fetch(q.body(), nil); err != nil {
			return withLog(p, err)
		}
		waits = append(waits, time.Since(asked))
	}
	if err := <-done; err != nil {
		return withLog(p, err)
	}
	if len(waits) == 0 {
		return errTooSmall
	}
	b.figure("all clones", showTime(time.Since(began)))
	b.figure(fmt.Sprintf("slowest of %d small fetches meanwhile", len(waits)), showTime(slices.Max(waits)))
	return b.reportHeap(p)
}

func (b *bench) studyImportHeap() error {
	c, err := b.mainCorpus()
	if err != nil {
		return err
	}
	p, err := b.startPackd("packd", nil, traceHeap)
	if err != nil {
		return err
	}
	defer p.stop()
	once, err := planImport(b, c, 0)
	if err != nil {
		return err
	}
	var r result
	if err := r.add(workload{}, once, p, 0); err != nil {
		return withLog(p, err)
	}
	p.waitIdleFor(time.Second)
	if _, err := b.afterFirstRound(once, p); err != nil {
		return err
	}
	b.figure("import", showTime(r.first))
	return b.reportHeap(p)
}
