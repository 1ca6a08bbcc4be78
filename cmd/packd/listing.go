package main

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"packd/internal/base/display"
)

// listFlags are embedded in every command that prints a listing.
type listFlags struct {
	JSON bool `help:"Print a JSON array instead of a table."`
	dataFlags
}

// printListing prints items as JSON, or as a table with one row for each.
func printListing[T any](flags listFlags, items []T, heading []string, row func(T) []string) error {
	if flags.JSON {
		encoder := json.NewEncoder(os.Stdout)
		encoder.SetIndent("", "  ")
		return encoder.Encode(append([]T{}, items...))
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, strings.Join(heading, "\t"))
	for _, item := range items {
		cells := row(item)
		for i, cell := range cells {
			cells[i] = display.Safe(cell)
		}
		fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	return table.Flush()
}

func yesNo(truth bool) string {
	if truth {
		return "yes"
	}
	return "no"
}

func date(t time.Time) string {
	if t.IsZero() {
		return "never"
	}
	return t.Local().Format("2006-01-02 15:04")
}
