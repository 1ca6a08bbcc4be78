// Bench measures packd beside stock Git. docs/performance.md explains the method.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

type options struct {
	repo     string
	gits     []gitProgram
	binary   string
	config   string
	work     string
	only     []string
	rounds   int
	scale    float64
	skipPeer bool
	noCheck  bool
}

func main() {
	servePeerIfAsked()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func parseOptions(args []string, stderr io.Writer) (options, error) {
	var o options
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.StringVar(&o.repo, "repo", "", "the repository at `PATH`, which is only read (default: a generated one)")
	flags.Func("git", "a Git `PROGRAM` to run as the peer; repeat it and the fastest counts (default: git)", func(path string) error {
		o.gits = append(o.gits, gitProgram(path))
		return nil
	})
	flags.StringVar(&o.binary, "packd", "", "a ready `BINARY` (default: build ./cmd/packd)")
	flags.StringVar(&o.config, "config", "", "a `FILE` to use as packd.toml, for instance to measure rules")
	flags.StringVar(&o.work, "work", "", "keep prepared repositories in `DIR` and reuse them (default: a temporary one)")
	only := flags.String("only", "", "comma-separated `NAMES` (default: "+strings.Join(workloadNames(), ",")+
		";\non request: "+strings.Join(studyNames(), ",")+")")
	flags.IntVar(&o.rounds, "rounds", 0, "timed rounds of each workload (default: 3 to 101, by its cost)")
	flags.Float64Var(&o.scale, "scale", 1, "multiplies the size of everything that is generated")
	flags.BoolVar(&o.skipPeer, "skip-peer", false, "measure packd alone")
	flags.BoolVar(&o.noCheck, "no-check", false, "do not check an answer of each workload with Git")
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	if flags.NArg() > 0 {
		return o, fmt.Errorf("unexpected argument %q; see --help", flags.Arg(0))
	}
	if o.rounds < 0 || o.scale <= 0 {
		return o, errors.New("--rounds and --scale must be positive")
	}
	if len(o.gits) == 0 {
		o.gits = []gitProgram{"git"}
	}
	o.only = workloadNames()
	if *only != "" {
		o.only = strings.Split(*only, ",")
	}
	known := slices.Concat(workloadNames(), studyNames())
	for _, name := range o.only {
		if !slices.Contains(known, name) {
			return o, fmt.Errorf("no workload is named %q; choose from %s", name, strings.Join(known, ", "))
		}
	}
	return o, nil
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) error {
	o, err := parseOptions(args, stderr)
	if err != nil {
		return err
	}
	b, err := newBench(ctx, o, stdout, stderr)
	if err != nil {
		return fmt.Errorf("make the work directory: %w", err)
	}
	defer os.RemoveAll(b.scratch)
	if b.binary == "" {
		b.binary = filepath.Join(b.scratch, "packd")
		if err := b.buildPackd(); err != nil {
			return fmt.Errorf("build packd: %w", err)
		}
	}
	if chosen := pickWorkloads(o.only...); len(chosen) > 0 {
		if err := b.compareWithGit(chosen); err != nil {
			return err
		}
	}
	for _, study := range studies {
		if slices.Contains(o.only, study.name) {
			fmt.Fprintf(stdout, "\n%s\n", study.name)
			if err := study.run(b); err != nil {
				return fmt.Errorf("%s: %w", study.name, err)
			}
		}
	}
	return nil
}

// bench is one run of the program.
type bench struct {
	options
	ctx     context.Context
	git     gitProgram // prepares and checks
	scratch string     // removed at the end; below work, so that packs can be hard links
	out     io.Writer
	log     io.Writer
}

func newBench(ctx context.Context, o options, stdout, stderr io.Writer) (*bench, error) {
	b := &bench{options: o, ctx: ctx, git: o.gits[0], out: stdout, log: stderr}
	var err error
	if b.work != "" {
		if b.work, err = filepath.Abs(b.work); err != nil {
			return nil, err
		}
		if err := os.MkdirAll(b.work, 0o755); err != nil {
			return nil, err
		}
	}
	if b.scratch, err = os.MkdirTemp(b.work, "packd-bench-"); err != nil {
		return nil, err
	}
	if b.work == "" {
		b.work = b.scratch
	}
	return b, nil
}

func (b *bench) logf(format string, args ...any) { fmt.Fprintf(b.log, "... "+format+"\n", args...) }

func (b *bench) tempDir(purpose string) (string, error) { return os.MkdirTemp(b.scratch, purpose+"-") }

func (b *bench) scaled(n int) int { return max(1, int(float64(n)*b.scale)) }
