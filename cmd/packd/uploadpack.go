package main

import (
	"context"
	"math"
	"time"

	"packd/internal/front/stdio"
)

func uploadPack(args []string) int {
	command := newPipeCommand("upload-pack")
	command.httpFlags()
	command.toggle(&command.call.Strict, "strict", "take DIR as it is, without trying DIR/.git or DIR.git")
	seconds := command.flags.Int("timeout", 0, "give up after this many seconds without traffic")
	return command.run(args, func(ctx context.Context, call stdio.Call) error {
		return stdio.UploadPack(ctx, call, time.Duration(min(*seconds, math.MaxInt32))*time.Second)
	})
}
