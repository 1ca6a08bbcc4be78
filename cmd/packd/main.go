// Command packd is a Git server in one binary.
package main

import (
	"context"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"slices"
	"syscall"

	"packd/internal/base/display"

	"github.com/alecthomas/kong"
)

const description = `A Git server in one binary.

Examples:

	packd serve
	packd user add alice
	packd repo create team/app
	packd repo grant team/app alice write`

// commandLine lists the commands. Each is a struct with a Run method, which may take a
// context.Context that ends on SIGINT or SIGTERM, and a Help method that gives examples.
type commandLine struct {
	Serve    serveCommand    `cmd:"" help:"Run the server."`
	User     userCommand     `cmd:"" help:"Manage users, their tokens and their keys."`
	Repo     repoCommand     `cmd:"" help:"Manage repositories and who may use them."`
	Maintain maintainCommand `cmd:"" help:"Repack, prune and index repositories now."`
	Check    checkCommand    `cmd:"" help:"Validate the configuration, and try its rules on a repository."`
	Log      logCommand      `cmd:"" help:"Show recent pushes and their verdicts."`
	Backup   backupCommand   `cmd:"" help:"Copy all data to a new directory, while the server runs."`
	Trace    traceCommand    `cmd:"" help:"Explain what Git and a server say to each other."`
	Cluster  clusterCommand  `cmd:"" help:"Move into or out of a cluster, and manage the hooks that its nodes share."`
	Version  versionCommand  `cmd:"" help:"Print packd's version."`

	Completion completionCommand `cmd:"" help:"Print a script that completes packd's commands in a shell."`
	Complete   completeCommand   `cmd:"" hidden:"" passthrough:""`
}

func main() {
	if len(os.Args) > 1 {
		if run, ok := pipeCommands[os.Args[1]]; ok {
			os.Exit(run(os.Args[2:]))
		}
	}
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "packd:", display.SafeLines(withHint(err)))
		os.Exit(1)
	}
}

func run(args []string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	options := []kong.Option{
		kong.Name("packd"),
		kong.Description(description),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true}),
		kong.BindTo(ctx, (*context.Context)(nil)),
	}
	for _, name := range slices.Sorted(maps.Keys(pipeCommands)) { // listed here, but run by main
		options = append(options, kong.DynamicCommand(name, "Stand in for git-"+name+", on standard input and output.", "", &struct{}{}))
	}
	parser, err := kong.New(&commandLine{}, options...)
	if err != nil {
		return err
	}
	switch {
	case len(args) == 0:
		args = []string{"--help"}
	case args[0] == "help":
		args = append(args[1:], "--help")
	case args[0] == "--version":
		args[0] = "version"
	}
	command, err := parser.Parse(args)
	if err != nil {
		return fmt.Errorf("%w\nAdd --help to see the usage", err)
	}
	if c, ok := command.Selected().Target.Addr().Interface().(dataCommand); ok {
		if err := c.actAsOwner(); err != nil {
			return err
		}
	}
	return command.Run()
}
