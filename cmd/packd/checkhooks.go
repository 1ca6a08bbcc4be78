package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"

	"packd/internal/base/display"
	"packd/internal/base/observe"
	"packd/internal/config"
	"packd/internal/datadir"
	"packd/internal/datadir/lint"
	"packd/internal/gates/hooks"
	"packd/internal/store"
)

// readHooks gives up with a note, as readNames does.
func readHooks(ctx context.Context, dir string, live *config.Live) []store.RepoHooks {
	ctx, cancel := context.WithTimeout(ctx, dataTimeout)
	defer cancel()
	all, err := datadir.ReadHooks(ctx, dir, live, observe.NewLogger(os.Stderr, false, slog.LevelWarn))
	if err != nil {
		note("note: the repositories' hooks were not checked: %v", err)
	}
	return all
}

func hookWarnings(all []store.RepoHooks) (warnings []lint.Warning) {
	for _, r := range all {
		for _, text := range hooks.Warnings(r.Hooks, r.CopiedIn) {
			warnings = append(warnings, lint.Warning{Where: "repository " + string(r.Path), Text: text})
		}
	}
	return warnings
}

func printHooks(all []store.RepoHooks) {
	for _, r := range all {
		var events []string
		for _, hook := range r.Hooks {
			events = append(events, hook.Event)
		}
		fmt.Printf("Hooks of %s: %s\n", display.Safe(string(r.Path)), joinOr(events, ""))
	}
}
