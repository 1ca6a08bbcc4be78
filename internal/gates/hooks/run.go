package hooks

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"syscall"
	"time"
)

// outputTimeout is how long the server relays a hook's output after the hook has ended. A process
// that it left in the background may hold the pipe for ever.
const outputTimeout = 2 * time.Second

var errTimedOut = errors.New("the hook ran out of time")

// call is what a hook is given.
type call struct {
	args  []string
	env   []string
	input []byte
	// interact, if set, takes the hook's standard input and output. It runs while the hook does.
	interact func(toHook io.Writer, fromHook io.Reader)
}

// runAll runs every program, even after one has failed, and returns the first failure.
func (r runner) runAll(ctx context.Context, programs []program, c call) error {
	var first error
	for _, p := range programs {
		first = cmp.Or(first, r.run(ctx, p, c))
	}
	return first
}

// run reports any failure to the pusher, except an exit status: the hook explains that itself.
func (r runner) run(ctx context.Context, p program, c call) error {
	if r.server != nil {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, r.server.Timeout, errTimedOut)
		defer cancel()
	}
	err := r.execute(ctx, p, c)
	var (
		exit    *exec.ExitError
		pathErr *fs.PathError
	)
	switch {
	case err == nil, errors.Is(err, exec.ErrWaitDelay):
		return nil
	case errors.Is(context.Cause(ctx), errTimedOut):
		err = errTimedOut
		r.printError("the %s hook was stopped after %s (the server's hooks.timeout)", p.event, r.server.Timeout)
	case ctx.Err() != nil:
		return ctx.Err()
	case errors.As(err, &exit) && exit.Exited():
		return err
	case errors.As(err, &pathErr):
		r.printError("cannot run the %s hook: %v%s", p.event, pathErr.Err, startHint(pathErr))
	default:
		r.printError("the %s hook failed: %v", p.event, err)
	}
	if r.server != nil {
		r.server.Log.Error("hook failed", "push", r.ID, "repo", r.Repo, "hook", p.String(), "error", err)
	}
	return err
}

// startHint explains "no such file" for a script that exists: its interpreter does not.
func startHint(err error) string {
	if errors.Is(err, fs.ErrNotExist) {
		return " (is the program on its #! line missing, or was it saved with CRLF line ends?)"
	}
	return ""
}

func (r runner) execute(ctx context.Context, p program, c call) error {
	c.env = append(r.baseEnv(), c.env...)
	shallow, err := r.shallowFile()
	if shallow != "" {
		defer os.Remove(shallow)
		c.env = append(c.env, "GIT_SHALLOW_FILE="+shallow)
	}
	if err != nil {
		return err
	}
	if p.command != "" {
		script := p.command
		if len(c.args) > 0 {
			script += ` "$@"`
		}
		return r.spawn(ctx, c, "/bin/sh", "-c", script, p.command)
	}
	if err = r.spawn(ctx, c, p.path); errors.Is(err, syscall.ENOEXEC) { // it has no #! line
		err = r.spawn(ctx, c, "/bin/sh", p.path)
	}
	return err
}

func (r runner) spawn(ctx context.Context, c call, path string, args ...string) error {
	process := exec.CommandContext(ctx, path, append(args, c.args...)...)
	process.Dir = r.View.Repo().Dir()
	process.Env = c.env
	if r.server == nil {
		process.SysProcAttr = &syscall.SysProcAttr{Credential: startingAccount()}
	} else {
		process.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
		process.Cancel = func() error { return syscall.Kill(-process.Process.Pid, syscall.SIGKILL) }
		process.WaitDelay = outputTimeout
	}
	output := &comparableWriter{r.Messages}
	process.Stderr = output
	if c.interact != nil {
		return runInteractive(ctx, process, c.interact)
	}
	process.Stdout = output // one pipe for both, which keeps their order
	if c.input != nil {
		process.Stdin = bytes.NewReader(c.input)
	}
	return process.Run()
}

// startingAccount is root if root started packd, which now writes its files as another user. Otherwise it is nil.
func startingAccount() *syscall.Credential {
	if os.Getuid() != 0 || os.Geteuid() == 0 {
		return nil
	}
	return &syscall.Credential{Gid: uint32(os.Getgid()), NoSetGroups: true}
}

// comparableWriter is comparable whatever it wraps, which is how os/exec sees that two outputs are one.
type comparableWriter struct{ io.Writer }

func runInteractive(ctx context.Context, process *exec.Cmd, interact func(io.Writer, io.Reader)) error {
	toHook, err := process.StdinPipe()
	if err != nil {
		return err
	}
	fromHook, err := process.StdoutPipe()
	if err != nil {
		return err
	}
	if err := process.Start(); err != nil {
		return err
	}
	closePipes := func() {
		_ = toHook.Close()
		_ = fromHook.Close()
	}
	defer context.AfterFunc(ctx, closePipes)()
	interact(toHook, fromHook)
	closePipes()
	return process.Wait()
}
