package main

import (
	"context"
	"os"
	"os/signal"
	"syscall"

	"packd/internal/front/stdio"
)

func receivePack(args []string) int {
	var flags stdio.ReceiveFlags
	command := newPipeCommand("receive-pack")
	command.httpFlags()
	command.toggle(&flags.Quiet, "quiet", "show no progress")
	command.flags.BoolVar(&flags.Quiet, "q", false, "")
	command.toggle(&flags.SkipConnectivity, "skip-connectivity-check", "trust that the pushed history is whole")
	command.toggle(&flags.RejectThin, "reject-thin-pack-for-testing", "")

	// A client that leaves must not end the process before it has cleaned up and run post-receive.
	// Ignoring the signal would do that too, but hooks would inherit it.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	return command.run(args, func(ctx context.Context, call stdio.Call) error {
		return stdio.ReceivePack(ctx, call, flags)
	})
}
