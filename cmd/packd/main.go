// Command packd is a Git server in one binary.
package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/alecthomas/kong"

	"packd/internal/textfile"
)

// commandLine lists the commands. Each is a struct with a Run method, which may take a
// context.Context that ends on SIGINT or SIGTERM, and a Help method that gives examples.
type commandLine struct {
	Serve   serveCommand   `cmd:"" help:"Run the server."`
	User    userCommand    `cmd:"" help:"Manage users, their tokens and their keys."`
	Repo    repoCommand    `cmd:"" help:"Manage repositories and who may use them."`
	Trace   traceCommand   `cmd:"" help:"Explain what Git and a server say to each other."`
	Version versionCommand `cmd:"" help:"Print packd's version."`
}

func main() {
	if len(os.Args) > 1 {
		if run, ok := pipeCommands[os.Args[1]]; ok {
			os.Exit(run(os.Args[2:]))
		}
	}
	if err := run(os.Args[1:]); err != nil {
		fmt.Fprintln(os.Stderr, "packd:", textfile.SafeLines(err.Error()))
		os.Exit(1)
	}
}

func run(args []string) error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	defer stop()
	context.AfterFunc(ctx, stop) // a second signal ends the process at once

	parser, err := kong.New(&commandLine{},
		kong.Name("packd"),
		kong.Description("A Git server in one binary."),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true, NoExpandSubcommands: true}),
		kong.BindTo(ctx, (*context.Context)(nil)),
	)
	if err != nil {
		return err
	}
	if len(args) == 0 {
		args = []string{"--help"}
	}
	command, err := parser.Parse(args)
	if err != nil {
		return fmt.Errorf("%w\nAdd --help to see the usage", err)
	}
	return command.Run()
}
