package web

import (
	"cmp"
	"fmt"
	"time"

	"packd/internal/pushlog"
)

const (
	day       = 24 * time.Hour
	chartDays = 30
	// The drawing's own units; it is stretched to fit.
	chartHeight = 100
	columnWidth = 10
	leastBar    = 2 // so that one push among thousands shows
)

// chart is stacked bars of the pushes on each day.
type chart struct {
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

func newChart(counts []pushlog.Count) chart {
	c := chart{Width: len(counts) * columnWidth, Height: chartHeight}
	for _, n := range counts {
		c.Accepted, c.Refused, c.Peak = c.Accepted+n.Accepted, c.Refused+n.Refused, max(c.Peak, n.Accepted+n.Refused)
	}
	height := func(pushes int) float64 {
		if pushes == 0 {
			return 0
		}
		return max(leastBar, float64(pushes*chartHeight*10/c.Peak)/10)
	}
	for i, n := range counts {
		c.Last = n.Start.Format("2 Jan")
		c.First = cmp.Or(c.First, c.Last)
		low, high := height(n.Accepted), height(n.Refused)
		c.Columns = append(c.Columns, column{
			X: i * columnWidth, Title: fmt.Sprintf("%s: %d accepted, %d refused", c.Last, n.Accepted, n.Refused),
			Accepted: bar{chartHeight - low, low}, Refused: bar{max(0, chartHeight-low-high), high},
		})
	}
	return c
}
