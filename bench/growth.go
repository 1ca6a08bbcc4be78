package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"packd/internal/base/limits"
)

// study is a measurement of packd alone, run only on request.
type study struct {
	name string
	run  func(*bench) error
}

var studies = []study{
	{"aged", (*bench).studyAged},
	{"big-history", (*bench).studyBigHistory},
	{"many-refs", (*bench).studyManyRefs},
	{"many-repos", (*bench).studyManyRepos},
	{"random-repos", (*bench).studyRandomRepos},
	{"real-git", (*bench).studyRealGit},
	{"big-file", (*bench).studyBigFile},
	{"many-clones", (*bench).studyManyClones},
	{"import-heap", (*bench).studyImportHeap},
	{"sustained", (*bench).studySustained},
	{"cluster", (*bench).studyCluster},
	{"rules", (*bench).studyRules},
}

func studyNames() (names []string) {
	for _, s := range studies {
		names = append(names, s.name)
	}
	return names
}

// compare prints how much longer subject takes than baseline, on the same requests.
func (b *bench) compare(chosen []workload, c *corpus, subject, baseline server) error {
	t := b.newTable("workload", baseline.label(), subject.label(), "time ratio", "pack ratio")
	for _, w := range chosen {
		results, _, err := b.measure(w, c, subject, baseline)
		if errors.Is(err, errTooSmall) {
			b.logf("skipped: %v", err)
			continue
		} else if err != nil {
			return err
		}
		ours, base := results[0], results[1]
		t.row(w.name, showTime(base.median()), showTime(ours.median()), showRatio(ours.median(), base.median()), showRatio(ours.pack, base.pack))
	}
	return nil
}

// studyAged compares a server that took 5,000 pushes with a freshly packed copy of the same history.
func (b *bench) studyAged() error {
	c, err := b.mainCorpus()
	if err != nil {
		return err
	}
	count := b.scaled(5000)
	b.logf("making %d commits", count)
	pushes, err := b.commitOn(c, count)
	if err != nil {
		return err
	}
	aged, err := b.startPackd("aged", c)
	if err != nil {
		return err
	}
	defer aged.stop()
	began := time.Now()
	if err := sendPushes(aged.remote(corpusName), pushes...); err != nil {
		return withLog(aged, err)
	}
	b.figure(fmt.Sprintf("%d pushes, one after another", count), showTime(time.Since(began)))
	aged.waitIdleFor(5 * time.Second)
	packs, err := filepath.Glob(filepath.Join(aged.repoDir(corpusName), "objects/pack/*.pack"))
	if err != nil {
		return err
	}
	b.figure("packs afterwards", fmt.Sprintln(len(packs)))
	grown, err := b.corpusFrom(b.repoAt(aged.repoDir(corpusName)), b.scratch)
	if err != nil {
		return err
	}
	fresh, err := b.startPackd("fresh", grown)
	if err != nil {
		return err
	}
	defer fresh.stop()
	return b.compare(workloads, grown, aged, fresh)
}

// medians runs workloads on a server of their own.
func (b *bench) medians(c *corpus, chosen []workload) (times []time.Duration, err error) {
	p, err := b.startPackd("packd", c)
	if err != nil {
		return nil, err
	}
	defer p.stop()
	for _, w := range chosen {
		results, _, err := b.measure(w, c, p)
		if err != nil {
			return nil, err
		}
		times = append(times, results[0].median())
	}
	return times, nil
}

// compareSizes prints how much longer workloads take on the second corpus than on the first.
func (b *bench) compareSizes(chosen []workload, labels [2]string, corpora [2]*corpus) (err error) {
	var times [2][]time.Duration
	for i, c := range corpora {
		if times[i], err = b.medians(c, chosen); err != nil {
			return err
		}
	}
	t := b.newTable("workload", labels[0], labels[1], "time ratio")
	for i, w := range chosen {
		t.row(w.name, showTime(times[0][i]), showTime(times[1][i]), showRatio(times[1][i], times[0][i]))
	}
	return nil
}

// studyBigHistory compares generated histories of about one and ten times the Git project's objects.
func (b *bench) studyBigHistory() (err error) {
	var corpora [2]*corpus
	var counts [2]int
	var sizes [2]limits.Bytes
	for i, objects := range []int{420_000, 4_200_000} {
		if corpora[i], err = b.generatedCorpus(b.scaled(objects/objectsPerCommit), false); err != nil {
			return err
		}
		if counts[i], sizes[i], err = corpora[i].packed(); err != nil {
			return err
		}
	}
	labels := [2]string{"smaller", "larger"}
	t := b.newTable("history", labels[0], labels[1], "ratio")
	t.row("objects", fmt.Sprint(counts[0]), fmt.Sprint(counts[1]), fmt.Sprintf("%.2fx", float64(counts[1])/float64(counts[0])))
	t.row("packed", showSize(sizes[0]), showSize(sizes[1]), showRatio(sizes[1], sizes[0]))
	return b.compareSizes(pickWorkloads("cold", "fetch-10", "clone", "push", "import"), labels, corpora)
}

// packed returns the number of objects in the repository's packs, and the size of those with their indexes.
func (r gitRepo) packed() (objects int, size limits.Bytes, err error) {
	report, err := r.run("count-objects", "--verbose")
	if err != nil {
		return 0, 0, err
	}
	_, figures, _ := strings.Cut(report, "in-pack:")
	var packs, kibibytes int
	if _, err := fmt.Sscanf(figures, "%d\npacks: %d\nsize-pack: %d", &objects, &packs, &kibibytes); err != nil {
		return 0, 0, fmt.Errorf("read the output of git count-objects: %w", err)
	}
	return objects, limits.Bytes(kibibytes) * limits.KiB, nil
}

func (b *bench) studyManyRefs() error {
	base, err := b.generatedCorpus(b.scaled(10_000), true)
	if err != nil {
		return err
	}
	var labels [2]string
	var corpora [2]*corpus
	for i, count := range []int{b.scaled(1000), b.scaled(500_000)} {
		if corpora[i], err = b.withRefs(base, count); err != nil {
			return err
		}
		labels[i] = fmt.Sprint(count, " refs")
	}
	return b.compareSizes([]workload{
		{name: "ls-refs", rounds: 101, plan: planPoll},
		{name: "push POST", rounds: 21, plan: planPushAlone, writes: true},
	}, labels, corpora)
}

// withRefs copies a generated corpus and fills it up to count refs, below refs/pull.
func (b *bench) withRefs(base *corpus, count int) (*corpus, error) {
	dir := filepath.Join(fmt.Sprintf("%s-refs-%d", filepath.Dir(base.dir), count), "git.git")
	err := b.createOnce(dir, func(tmp string) error {
		if err := copyTree(base.dir, tmp); err != nil {
			return err
		}
		path := filepath.Join(tmp, "packed-refs")
		packed, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		lines := strings.SplitAfter(string(packed), "\n")
		var added []string
		for i := len(base.tips); i < count; i++ {
			added = append(added, fmt.Sprintf("%s refs/pull/%07d/head\n", base.mainline[i%len(base.mainline)], i))
		}
		firstTag := slices.IndexFunc(lines, func(line string) bool { return strings.Contains(line, " refs/tags/") })
		return writeFile(path, func(out io.Writer) error {
			_, err := io.WriteString(out, strings.Join(slices.Insert(lines, firstTag, added...), ""))
			return err
		})
	})
	if err != nil {
		return nil, err
	}
	return readCorpus(b.repoAt(dir))
}

// planPushAlone leaves out the advertisement, whose size must grow with the refs.
func planPushAlone(b *bench, c *corpus, rounds int) (plan, error) {
	pushes, err := b.commitOn(c, rounds+1)
	return plan{
		round: func(s server, i int) (request, error) {
			return func() (limits.Bytes, error) { return 0, pushes[i].post(s.remote(corpusName)) }, nil
		},
		check: func(s server) error { return b.checkPush(s, pushes[0].update) },
	}, err
}
