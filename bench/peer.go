package main

import (
	"bufio"
	"compress/gzip"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"

	"packd/internal/base/limits"
	"packd/internal/git/object"
)

// peerVariable names the Git that this program is to serve instead of measuring. The peer is a process
// of its own because a child starts out with its parent's peak memory.
const peerVariable = "PACKD_BENCH_PEER"

// servePeerIfAsked serves the working directory until standard input ends, and then exits.
func servePeerIfAsked() {
	git := os.Getenv(peerVariable)
	if git == "" {
		return
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	h := &peerHandler{git: gitProgram(git)}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /usage", h.usage)
	mux.HandleFunc("GET /{repo}/info/refs", h.advertise)
	mux.HandleFunc("POST /{repo}/{service}", h.serve)
	go func() { _ = http.Serve(listener, mux) }() // a failure shows in the client
	fmt.Println(listener.Addr())
	_, _ = io.Copy(io.Discard, os.Stdin)
	os.Exit(0)
}

// peerHandler starts one Git process for each request.
type peerHandler struct {
	git gitProgram

	mu   sync.Mutex
	used usage
}

func (h *peerHandler) advertise(w http.ResponseWriter, r *http.Request) {
	service := r.FormValue("service")
	w.Header().Set("Content-Type", "application/x-"+service+"-advertisement")
	fmt.Fprintf(w, "%04x# service=%s\n0000", len(service)+15, service)
	h.run(w, r, service, "--advertise-refs")
}

func (h *peerHandler) serve(w http.ResponseWriter, r *http.Request) {
	service := r.PathValue("service")
	w.Header().Set("Content-Type", "application/x-"+service+"-result")
	_ = http.NewResponseController(w).EnableFullDuplex() // always possible in HTTP/1
	// Git compresses a long list of wants.
	if r.Header.Get("Content-Encoding") == "gzip" {
		body, err := gzip.NewReader(r.Body)
		if err != nil {
			http.Error(w, err.Error(), http.StatusBadRequest)
			return
		}
		r.Body = body
	}
	h.run(w, r, service)
}

func (h *peerHandler) run(w http.ResponseWriter, r *http.Request, service string, flags ...string) {
	repo := r.PathValue("repo")
	if service != uploadPack && service != receivePack || !filepath.IsLocal(repo) {
		http.NotFound(w, r)
		return
	}
	args := append([]string{strings.TrimPrefix(service, "git-"), "--stateless-rpc"}, flags...)
	cmd := h.git.command(r.Context(), "", append(args, "./"+repo)...)
	cmd.Env = append(cmd.Env, "GIT_PROTOCOL="+r.Header.Get("Git-Protocol"))
	cmd.Stdin, cmd.Stdout = r.Body, w
	if err := runCommand(cmd); err != nil {
		fmt.Fprintln(os.Stderr, err)
		panic(http.ErrAbortHandler)
	}
	peak := limits.Bytes(cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss)
	if runtime.GOOS == "linux" {
		peak <<= 10
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.used.CPU += cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	h.used.Peak = max(h.used.Peak, peak)
}

func (h *peerHandler) usage(w http.ResponseWriter, _ *http.Request) {
	h.mu.Lock()
	defer h.mu.Unlock()
	used := h.used
	h.used.Peak = 0
	used.CPU += processCPU(os.Getpid())
	_ = json.NewEncoder(w).Encode(used) // a failure shows in the client
}

// usage is a server's CPU time so far, and the peak resident size of its largest process since it was last asked.
type usage struct {
	CPU  time.Duration
	Peak limits.Bytes
}

// peer is stock Git behind peerHandler.
type peer struct {
	*bench
	version string
	dir     string
	url     string
	cmd     *exec.Cmd
	input   io.Closer
}

func (b *bench) startPeer(git gitProgram, c *corpus) (p *peer, err error) {
	p = &peer{bench: b}
	if p.version, err = (gitRepo{b.ctx, git, ""}).run("version"); err != nil {
		return nil, err
	}
	if p.dir, err = b.tempDir("peer"); err != nil {
		return nil, err
	}
	if err := copyTree(c.dir, p.repoDir(corpusName)); err != nil {
		return nil, err
	}
	self, err := os.Executable()
	if err != nil {
		return nil, err
	}
	p.cmd = exec.Command(self)
	p.cmd.Dir = p.dir
	p.cmd.Stderr = os.Stderr
	p.cmd.Env = append(os.Environ(), peerVariable+"="+string(git))
	if p.input, err = p.cmd.StdinPipe(); err != nil {
		return nil, err
	}
	output, err := p.cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := p.cmd.Start(); err != nil {
		return nil, err
	}
	address, err := bufio.NewReader(output).ReadString('\n')
	if err != nil {
		p.stop()
		return nil, fmt.Errorf("the peer did not start: %w", err)
	}
	p.url = "http://" + strings.TrimSpace(address)
	return p, nil
}

func (p *peer) stop() {
	p.input.Close()
	_ = p.cmd.Wait() // it reports its own failures
}

func (p *peer) label() string { return strings.Replace(p.version, " version", "", 1) }

func (p *peer) repoDir(name repoName) string { return filepath.Join(p.dir, string(name)+".git") }

func (p *peer) onDisk() (func(repoName) string, error) { return p.repoDir, nil }

func (p *peer) remote(name repoName) remote {
	return remote{ctx: p.ctx, url: p.url + "/" + string(name) + ".git"}
}

func (p *peer) create(name repoName, format object.Format) error {
	_, err := p.initRepo(p.repoDir(name), format)
	return err
}

func (p *peer) waitIdle() {}

func (p *peer) usage() (used usage, err error) {
	response, err := httpClient.Get(p.url + "/usage")
	if err != nil {
		return used, err
	}
	defer response.Body.Close()
	err = json.NewDecoder(response.Body).Decode(&used)
	return used, err
}
