package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"packd/internal/testkit/gittest"
)

// patience bounds every wait. It is only reached when something is wrong.
const patience = 2 * time.Minute

const raceOptions = "GORACE=halt_on_error=1 atexit_sleep_ms=0"

// eventually reports whether done came true in time.
func eventually(done func() bool) bool {
	deadline := time.Now().Add(patience)
	for pause := 2 * time.Millisecond; !done(); pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
		time.Sleep(pause)
	}
	return true
}

func accepts(addr string) bool {
	conn, err := net.Dial("tcp", addr)
	return err == nil && conn.Close() == nil
}

// process is a running server whose output goes to a file.
type process struct {
	cmd     *exec.Cmd
	logPath string
	exited  chan struct{}
}

func spawn(cmd *exec.Cmd, logPath string) (*process, error) {
	log, err := os.OpenFile(logPath, os.O_CREATE|os.O_WRONLY|os.O_APPEND, 0o644)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	cmd.Stdout, cmd.Stderr = log, log
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	p := &process{cmd: cmd, logPath: logPath, exited: make(chan struct{})}
	go func() {
		_ = cmd.Wait() // the outcome is in cmd.ProcessState
		close(p.exited)
	}()
	return p, nil
}

// launch starts cmd and waits until it listens on addr.
func launch(cmd *exec.Cmd, addr, logPath string) (*process, error) {
	p, err := spawn(cmd, logPath)
	if err != nil {
		return nil, err
	}
	if !eventually(func() bool { return p.ended() || accepts(addr) }) || p.ended() {
		p.kill()
		return nil, fmt.Errorf("the server did not start:\n%s", p.log())
	}
	return p, nil
}

func (p *process) ended() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

func (p *process) log() string {
	text, _ := os.ReadFile(p.logPath)
	return string(text)
}

func (p *process) signal(sig syscall.Signal) { _ = p.cmd.Process.Signal(sig) }

// reload sends SIGHUP, and reports whether the server answered, with either success or failure.
func (p *process) reload() bool {
	before := strings.Count(p.log(), "reloaded")
	p.signal(syscall.SIGHUP)
	return eventually(func() bool { return strings.Count(p.log(), "reloaded") > before })
}

func (p *process) kill() {
	p.signal(syscall.SIGKILL)
	<-p.exited
}

// stop ends the server gracefully, and fails if it crashed, raced or panicked at any time.
func (p *process) stop() error {
	p.signal(syscall.SIGTERM)
	if !eventually(p.ended) {
		p.signal(syscall.SIGQUIT)
		<-p.exited
	}
	if !p.cmd.ProcessState.Success() {
		return fmt.Errorf("the server ended with %s", p.cmd.ProcessState)
	}
	if strings.Contains(p.log(), "runtime/debug.Stack") {
		return errors.New("the server logged a panic")
	}
	return nil
}

// instance is a data directory and its server, for tests written in Go.
type instance struct {
	*process
	t    testing.TB
	Data string
	Addr string
	URL  string
	Env  []string // added to the environment of the server and of commands
}

// newInstance prepares a data directory. Call start to serve it.
func newInstance(t testing.TB) *instance {
	addr := gittest.FreeAddr(t)
	s := &instance{t: t, Data: t.TempDir(), Addr: addr, URL: "http://" + addr}
	t.Cleanup(func() {
		if s.process == nil {
			return
		}
		if err := s.stop(); err != nil {
			t.Error(err)
		}
		if t.Failed() {
			log := s.log()
			t.Logf("end of the server's log:\n%s", log[max(0, len(log)-8000):])
		}
	})
	return s
}

func (s *instance) command(args ...string) *exec.Cmd {
	cmd := exec.Command(binary(s.t), args...)
	cmd.Env = append([]string{"PACKD_DATA=" + s.Data, "PATH=" + os.Getenv("PATH"), raceOptions}, s.Env...)
	return cmd
}

func (s *instance) start(flags ...string) {
	s.t.Helper()
	var err error
	cmd := s.command(append([]string{"serve", "--http", s.Addr}, flags...)...)
	if s.process, err = launch(cmd, s.Addr, filepath.Join(s.t.TempDir(), "serve.log")); err != nil {
		s.t.Fatal(err)
	}
}

// crash kills the server. It may be started again.
func (s *instance) crash() {
	s.kill()
	s.process = nil
}

// configure writes packd.toml.
func (s *instance) configure(toml string) {
	s.t.Helper()
	if err := os.WriteFile(filepath.Join(s.Data, "packd.toml"), []byte(toml), 0o600); err != nil {
		s.t.Fatal(err)
	}
}

// packd runs a command on the data directory and returns its trimmed output.
func (s *instance) packd(args ...string) string {
	s.t.Helper()
	var stderr strings.Builder
	cmd := s.command(args...)
	cmd.Stderr = &stderr
	output, err := cmd.Output()
	if err != nil {
		s.t.Fatalf("packd %s: %v\n%s", strings.Join(args, " "), err, &stderr)
	}
	return strings.TrimSpace(string(output))
}

// login adds a user and returns the server's URL with that user's credentials.
func (s *instance) login(name string, flags ...string) string {
	s.t.Helper()
	return "http://" + name + ":" + s.packd(append([]string{"user", "add", name}, flags...)...) + "@" + s.Addr
}

// repoDir is where a repository is kept.
func (s *instance) repoDir(path string) string { return filepath.Join(s.Data, "repos", path+".git") }
