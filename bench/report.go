package main

import (
	"cmp"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"time"

	"packd/internal/base/limits"
)

const unknown = "-"

// compareWithGit prints the main table, a row at a time.
func (b *bench) compareWithGit(chosen []workload) error {
	c, err := b.mainCorpus()
	if err != nil {
		return err
	}
	ours, err := b.startPackd("packd", c)
	if err != nil {
		return fmt.Errorf("start packd: %w", err)
	}
	defer ours.stop()
	servers := []server{ours}
	for _, git := range b.gits {
		if b.skipPeer {
			break
		}
		p, err := b.startPeer(git, c)
		if err != nil {
			return fmt.Errorf("start the peer %s: %w", git, err)
		}
		defer p.stop()
		servers = append(servers, p)
	}
	counts, err := c.run("count-objects", "--verbose", "--human-readable")
	if err != nil {
		return err
	}
	counts = strings.Join(slices.DeleteFunc(strings.Split(counts, "\n"), func(line string) bool { return !strings.Contains(line, "-pack:") }), ", ")
	fmt.Fprintf(b.out, "%s (%s); %d cores, %s/%s\n\n", cmp.Or(b.repo, "generated"), counts, runtime.NumCPU(), runtime.GOOS, runtime.GOARCH)
	t := b.newTable("workload", "packd", "peer", "speed-up", "pack size", "pack ratio", "static file", "first round",
		"packd CPU", "peer CPU", "packd peak", "peer peak", "fastest peer")
	for _, w := range chosen {
		results, staticTime, err := b.measure(w, c, servers...)
		if errors.Is(err, errTooSmall) {
			b.logf("skipped: %v", err)
			continue
		} else if err != nil {
			return err
		}
		t.row(comparisonRow(w, servers, results, staticTime)...)
	}
	return nil
}

func comparisonRow(w workload, servers []server, results []result, staticTime time.Duration) []string {
	ours := results[0]
	rounds := len(ours.times)
	var theirs result
	theirTime, theirName := time.Duration(0), unknown
	for at := 1; at < len(results); at++ {
		if took := results[at].median(); theirTime == 0 || took < theirTime {
			theirs, theirTime, theirName = results[at], took, servers[at].label()
		}
	}
	return []string{
		w.name, showTime(ours.median()), showTime(theirTime), showRatio(theirTime, ours.median()),
		showSize(ours.pack / limits.Bytes(rounds)), showRatio(ours.pack, theirs.pack), showTime(staticTime), showTime(ours.first),
		showTime(ours.cpu / time.Duration(rounds)), showTime(theirs.cpu / time.Duration(rounds)),
		showSize(ours.peak), showSize(theirs.peak), theirName,
	}
}

// table prints Markdown that also lines up in a terminal.
type table struct {
	*bench
	widths []int
}

func (b *bench) newTable(headings ...string) table {
	t := table{bench: b}
	var rules []string
	for _, heading := range headings {
		width := max(len(heading), 10)
		t.widths = append(t.widths, width)
		rules = append(rules, strings.Repeat("-", width))
	}
	t.row(headings...)
	t.row(rules...)
	return t
}

func (t table) row(cells ...string) {
	for i, cell := range cells {
		fmt.Fprintf(t.out, "| %-*s ", t.widths[i], cell)
	}
	fmt.Fprintln(t.out, "|")
}

// figure prints one measured value.
func (b *bench) figure(what, value string) { fmt.Fprintf(b.out, "- %s: %s\n", what, value) }

func showTime(d time.Duration) string {
	switch ms := d.Seconds() * 1000; {
	case d == 0:
		return unknown
	case ms < 10:
		return fmt.Sprintf("%.2f ms", ms)
	case ms < 100:
		return fmt.Sprintf("%.1f ms", ms)
	default:
		return fmt.Sprintf("%.0f ms", ms)
	}
}

func showSize(size limits.Bytes) string {
	switch {
	case size == 0:
		return unknown
	case size < 1<<20:
		return fmt.Sprintf("%.1f KiB", float64(size)/(1<<10))
	default:
		return fmt.Sprintf("%.1f MiB", float64(size)/(1<<20))
	}
}

func showRatio[T time.Duration | limits.Bytes](a, b T) string {
	if a == 0 || b == 0 {
		return unknown
	}
	return fmt.Sprintf("%.2fx", float64(a)/float64(b))
}
