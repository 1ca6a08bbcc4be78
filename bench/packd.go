package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"packd/internal/base/limits"
	"packd/internal/git/object"
)

func (b *bench) buildPackd() error {
	b.logf("building packd")
	// Building it as this program was built reuses the compiled packages.
	info, _ := debug.ReadBuildInfo()
	race := info != nil && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
	return runCommand(exec.CommandContext(b.ctx, "go", "build", fmt.Sprint("-race=", race), "-o", b.binary, "packd/cmd/packd"))
}

// packd is a data directory and, once started, the server on it.
type packd struct {
	*bench
	name    string
	data    string
	token   string
	env     []string
	url     string
	cmd     *exec.Cmd
	exited  chan struct{}
	startUp time.Duration
}

// newPackd makes a data directory with an admin and, unless c is nil, a maintained copy of c.
func (b *bench) newPackd(name string, c *corpus) (p *packd, err error) {
	p = &packd{bench: b, name: name}
	if p.data, err = b.tempDir("data"); err != nil {
		return nil, err
	}
	if b.config != "" {
		if err := copyFile(b.config, filepath.Join(p.data, "packd.toml")); err != nil {
			return nil, err
		}
	}
	if p.token, err = p.run("user", "add", userName, "--admin"); err != nil || c == nil {
		return p, err
	}
	// The maintained copy is kept beside the corpus, so that later runs find little to do.
	kept := &packd{bench: b, data: filepath.Join(filepath.Dir(c.dir), "packd")}
	if err := b.createOnce(kept.repoDir(corpusName), func(tmp string) error { return copyTree(c.dir, tmp) }); err != nil {
		return nil, err
	}
	b.logf("packd maintain")
	if _, err := kept.run("maintain"); err != nil {
		return nil, err
	}
	if err := copyTree(kept.repoDir(corpusName), p.repoDir(corpusName)); err != nil {
		return nil, err
	}
	_, err = p.run("maintain")
	return p, err
}

func (b *bench) startPackd(name string, c *corpus, env ...string) (*packd, error) {
	p, err := b.newPackd(name, c)
	if err != nil {
		return nil, err
	}
	p.env = env
	return p, p.start()
}

func (p *packd) run(args ...string) (string, error) {
	var out strings.Builder
	cmd := exec.CommandContext(p.ctx, p.binary, append(args, "--data", p.data)...)
	cmd.Env = append(os.Environ(), p.env...)
	cmd.Stdout = &out
	err := runCommand(cmd)
	return strings.TrimSpace(out.String()), err
}

func (p *packd) logPath() string { return p.data + ".log" }

func (p *packd) start() error {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	address := listener.Addr().String()
	listener.Close()
	log, err := os.Create(p.logPath())
	if err != nil {
		return err
	}
	defer log.Close()
	p.url = "http://" + address
	p.cmd = exec.CommandContext(p.ctx, p.binary, "serve", "--http", address, "--data", p.data)
	p.cmd.Env = append(os.Environ(), p.env...)
	p.cmd.Stdout, p.cmd.Stderr = log, log
	began := time.Now()
	if err := p.cmd.Start(); err != nil {
		return err
	}
	p.exited = make(chan struct{})
	go func() {
		_ = p.cmd.Wait() // the log has the cause
		close(p.exited)
	}()
	for time.Since(began) < time.Minute {
		if conn, err := net.Dial("tcp", address); err == nil {
			p.startUp = time.Since(began)
			return conn.Close()
		}
		select {
		case <-p.exited:
			return fmt.Errorf("packd serve ended:\n%s", p.logTail())
		case <-time.After(2 * time.Millisecond):
		}
	}
	p.stop()
	return errors.New("packd serve did not open its port within a minute")
}

func (p *packd) stop() {
	_ = p.cmd.Process.Signal(syscall.SIGTERM) // fails if it has ended
	select {
	case <-p.exited:
	case <-time.After(30 * time.Second):
		_ = p.cmd.Process.Kill()
		<-p.exited
	}
}

func (p *packd) restart() error {
	p.stop()
	return p.start()
}

func (p *packd) logTail() []byte {
	log, _ := os.ReadFile(p.logPath())
	return log[max(0, len(log)-2000):]
}

func (p *packd) label() string { return p.name }

func (p *packd) repoDir(name repoName) string {
	return filepath.Join(p.data, "repos", string(name)+".git")
}

func (p *packd) onDisk() (func(repoName) string, error) { return p.repoDir, nil }

func (p *packd) remote(name repoName) remote {
	return remote{ctx: p.ctx, url: p.url + "/" + string(name) + ".git", token: p.token}
}

func (p *packd) create(name repoName, format object.Format) error {
	_, err := p.run("repo", "create", string(name), "--object-format", format.String())
	return err
}

func (p *packd) usage() (usage, error) {
	return usage{CPU: processCPU(p.cmd.Process.Pid), Peak: takePeak(p.cmd.Process.Pid)}, nil
}

func (p *packd) waitIdle() { p.waitIdleFor(10 * time.Millisecond) }

// waitIdleFor waits, for ten minutes at most, until the server uses next to no CPU for a whole period.
func (p *packd) waitIdleFor(period time.Duration) {
	for began := time.Now(); time.Since(began) < 10*time.Minute && p.ctx.Err() == nil; {
		before := processCPU(p.cmd.Process.Pid)
		time.Sleep(period)
		if processCPU(p.cmd.Process.Pid)-before < period/20 {
			return
		}
	}
}

// traceHeap makes the Go runtime log each collection, for peakHeap.
const traceHeap = "GODEBUG=gctrace=1"

var collection = regexp.MustCompile(`\d+->(\d+)->(\d+) MB`)

// peakHeap is the largest heap that a collection saw. The heap may have doubled since the last one
// without another, so that counts too.
func (p *packd) peakHeap() (limits.Bytes, error) {
	log, err := os.ReadFile(p.logPath())
	if err != nil {
		return 0, err
	}
	peak, live := 4, 0 // the first collection comes at 4 MiB
	for _, match := range collection.FindAllSubmatch(log, -1) {
		atEnd, _ := strconv.Atoi(string(match[1]))
		live, _ = strconv.Atoi(string(match[2]))
		peak = max(peak, atEnd)
	}
	return limits.Bytes(max(peak, 2*live)) << 20, nil
}
