package web

import (
	"cmp"
	"fmt"
	"time"

	"packd/internal/gates/pushlog"
)

const (
	// The drawing's own units; it is stretched to fit.
	chartHeight = 100
	columnWidth = 10
	leastBar    = 2 // so that one push among thousands shows
)

// span is a stretch of time that a chart can show.
type span struct {
	caption, layout string
	period          time.Duration
	periods         int
}

// spans are from the longest to the shortest.
var spans = []span{
	{"Pushes a day, last 30 days (UTC)", "2 Jan", 24 * time.Hour, 30},
	{"Pushes an hour, last 48 hours (UTC)", "2 Jan, 15:04", time.Hour, 48},
	{"Pushes a minute, last hour (UTC)", "15:04", time.Minute, 60},
}

// pushChart takes the shortest span that still holds all pushes of the longest, so that a new
// repository's pushes do not all fall into one bar.
func (req *repoRequest) pushChart() (best chart, err error) {
	now := time.Now().UTC()
	for i, s := range spans {
		start := now.Truncate(s.period).Add(-time.Duration(s.periods-1) * s.period)
		counts, err := req.Pushes.Counts(req.ctx, req.handle.ID, start, s.period, s.periods)
		if err != nil {
			return best, err
		}
		next := newChart(s, counts)
		if i > 0 && (next.Peak == 0 || next.Accepted+next.Refused < best.Accepted+best.Refused) {
			break
		}
		best = next
	}
	return best, nil
}

// chart is stacked bars of the pushes in each period.
type chart struct {
	Caption           string
	Accepted, Refused int // in all
	Peak              int // pushes at the top edge
	Width, Height     int
	Columns           []column
	First, Last       string
}

type column struct {
	X                 int
	Title             string
	Accepted, Refused bar
}

type bar struct{ Y, Height float64 }

func newChart(s span, counts []pushlog.Count) chart {
	c := chart{Caption: s.caption, Width: len(counts) * columnWidth, Height: chartHeight}
	for _, n := range counts {
		c.Accepted += n.Accepted
		c.Refused += n.Refused
		c.Peak = max(c.Peak, n.Accepted+n.Refused)
	}
	height := func(pushes int) float64 {
		if pushes == 0 {
			return 0
		}
		return max(leastBar, float64(pushes*chartHeight*10/c.Peak)/10)
	}
	for i, n := range counts {
		c.Last = n.Start.Format(s.layout)
		c.First = cmp.Or(c.First, c.Last)
		low, high := height(n.Accepted), height(n.Refused)
		c.Columns = append(c.Columns, column{
			X: i * columnWidth, Title: fmt.Sprintf("%s: %d accepted, %d refused", c.Last, n.Accepted, n.Refused),
			Accepted: bar{chartHeight - low, low}, Refused: bar{max(0, chartHeight-low-high), high},
		})
	}
	return c
}
