package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"strconv"

	"packd/internal/base/display"
	"packd/internal/front/stdio"
)

// pipeCommands take Git's own flags, so they get their arguments unparsed. Each returns its exit status.
var pipeCommands = map[string]func(args []string) int{
	"upload-pack":    uploadPack,
	"receive-pack":   receivePack,
	"upload-archive": uploadArchive,
}

// Git's exit statuses.
const (
	statusFatal = 128
	statusUsage = 129
)

// pipeCommand is the command line of a service on standard input and output.
type pipeCommand struct {
	flags *flag.FlagSet
	call  stdio.Call
}

func newPipeCommand(name string) *pipeCommand {
	flags := flag.NewFlagSet(name, flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	return &pipeCommand{flags: flags, call: stdio.Call{In: os.Stdin, Out: os.Stdout, Err: os.Stderr}}
}

// toggle adds --name and --no-name.
func (c *pipeCommand) toggle(value *bool, name, help string) {
	c.flags.BoolVar(value, name, false, help)
	c.flags.BoolFunc("no-"+name, "", func(text string) error {
		negated, err := strconv.ParseBool(text)
		*value = !negated
		return err
	})
}

// httpFlags adds the flags that git http-backend passes.
func (c *pipeCommand) httpFlags() {
	c.toggle(&c.call.Stateless, "stateless-rpc", "answer one request, without an advertisement")
	c.toggle(&c.call.AdvertiseOnly, "advertise-refs", "send the advertisement, and end")
	c.toggle(&c.call.AdvertiseOnly, "http-backend-info-refs", "the same as --advertise-refs")
}

// run parses the arguments, serves, and returns the exit status.
func (c *pipeCommand) run(args []string, serve func(context.Context, stdio.Call) error) int {
	switch err := c.parse(args); {
	case errors.Is(err, flag.ErrHelp):
		c.usage(os.Stdout)
		return 0
	case err != nil:
		fmt.Fprintln(os.Stderr, "error:", display.Safe(err.Error()))
		c.usage(os.Stderr)
		return statusUsage
	}
	actAsOwnerAround(c.call.Dir)
	if err := serve(context.Background(), c.call); err != nil {
		fmt.Fprintln(os.Stderr, "fatal:", display.SafeLines(err.Error()))
		return statusFatal
	}
	return 0
}

// parse takes flags on both sides of the directory, up to "--".
func (c *pipeCommand) parse(args []string) error {
	var dirs []string
	if at := slices.Index(args, "--"); at >= 0 {
		args, dirs = args[:at], args[at+1:]
	}
	for len(args) > 0 {
		if err := c.flags.Parse(args); err != nil {
			return err
		}
		if args = c.flags.Args(); len(args) > 0 {
			dirs, args = append(dirs, args[0]), args[1:]
		}
	}
	if len(dirs) != 1 {
		return errors.New("give exactly one directory")
	}
	c.call.Dir = dirs[0]
	return nil
}

func (c *pipeCommand) usage(out io.Writer) {
	fmt.Fprintf(out, "usage: packd %[1]s [FLAGS] DIR\n\nStands in for git-%[1]s, on standard input and output.\n\n", c.flags.Name())
	c.flags.VisitAll(func(f *flag.Flag) {
		if f.Usage != "" {
			fmt.Fprintf(out, "  --%-32s%s\n", f.Name, f.Usage)
		}
	})
}
