package web

import (
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"packd/internal/gates/pushlog"
)

func TestChartStacksBarsToThePeak(t *testing.T) {
	start := time.Date(2025, 3, 1, 0, 0, 0, 0, time.UTC)
	c := newChart(spans[0], []pushlog.Count{
		{Start: start, Accepted: 750, Refused: 250}, {Start: start.AddDate(0, 0, 1)}, {Start: start.AddDate(0, 0, 2), Refused: 1},
	})
	want := []column{
		{0, "1 Mar: 750 accepted, 250 refused", bar{25, 75}, bar{0, 25}},
		{10, "2 Mar: 0 accepted, 0 refused", bar{100, 0}, bar{100, 0}},
		{20, "3 Mar: 0 accepted, 1 refused", bar{100, 0}, bar{98, 2}},
	}
	if !slices.Equal(c.Columns, want) || c.Peak != 1000 || c.Accepted != 750 || c.Refused != 251 || c.First != "1 Mar" || c.Last != "3 Mar" {
		t.Errorf("got %+v", c)
	}
}

func FuzzLocalPath(f *testing.F) {
	for _, next := range []string{"/team/app?page=2", "//example.com", `/\example.com`, "https://example.com//x", "/\t/example.com", "javascript:x", "/%2fexample.com"} {
		f.Add(next)
	}
	f.Fuzz(func(t *testing.T, next string) {
		got := localPath(next)
		parsed, err := url.Parse(got)
		if err != nil || parsed.Host != "" || got[0] != '/' || strings.HasPrefix(got, "//") || strings.ContainsAny(got, "\\\t\r\n") {
			t.Errorf("%q leads to %q", next, got)
		}
	})
}
