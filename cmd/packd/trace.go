package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"golang.org/x/term"

	"packd/internal/front/trace"
)

const defaultTraceAddress = "127.0.0.1:8419"

type traceCommand struct {
	File     string `arg:"" optional:"" help:"A saved body or HTTP answer, raw or dumped by xxd or hexdump -C; - for standard input."`
	Listen   string `placeholder:"ADDR" help:"Be an HTTP proxy here. A port alone means loopback."`
	Upstream string `placeholder:"URL" help:"Pass all requests to this server, which may use HTTPS."`
	JSON     bool   `name:"json" help:"Print one JSON record on each line."`
}

func (traceCommand) Help() string {
	return `Examples:

	packd trace --listen 127.0.0.1:8419
	git -c http.proxy=http://127.0.0.1:8419 fetch

	packd trace --listen 8419 --upstream https://git.example.com
	git clone http://127.0.0.1:8419/team/app.git

	packd trace request.bin`
}

func (c *traceCommand) Run(ctx context.Context) error {
	style := trace.Plain
	if c.JSON {
		style = trace.JSON
	} else if term.IsTerminal(int(os.Stdout.Fd())) && os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb" {
		style = trace.Colored
	}
	printer := trace.NewPrinter(os.Stdout, style)
	switch proxying := c.Listen != "" || c.Upstream != ""; {
	case proxying == (c.File != ""):
		return errors.New("give either a FILE to decode or --listen ADDR")
	case proxying:
		return c.proxy(ctx, printer)
	}
	if err := explainFile(printer, c.File); err != nil {
		return fmt.Errorf("%s: %w", c.File, err)
	}
	return nil
}

func explainFile(printer *trace.Printer, path string) (err error) {
	file := os.Stdin
	if path != "-" {
		if file, err = os.Open(path); err != nil {
			return errors.Unwrap(err) // the caller names the file
		}
		defer file.Close()
	}
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		return trace.Explain(printer, io.NewSectionReader(file, 0, info.Size()))
	}
	// A body is read more than once, which a pipe cannot be.
	copied, err := os.CreateTemp("", "packd-trace-")
	if err != nil {
		return err
	}
	defer copied.Close()
	if err := os.Remove(copied.Name()); err != nil {
		return err
	}
	size, err := io.Copy(copied, file)
	if err != nil {
		return err
	}
	return trace.Explain(printer, io.NewSectionReader(copied, 0, size))
}

func (c *traceCommand) proxy(ctx context.Context, printer *trace.Printer) (err error) {
	var upstream *url.URL
	if c.Upstream != "" {
		if upstream, err = trace.ParseUpstream(strings.TrimSpace(c.Upstream)); err != nil {
			return fmt.Errorf("--upstream: %w", err)
		}
	}
	listener, err := net.Listen("tcp", traceAddress(c.Listen))
	if err != nil {
		return err
	}
	if upstream != nil {
		fmt.Fprintf(os.Stderr, "Tracing %s. Use http://%s in its place.\n", upstream, listener.Addr())
	} else {
		fmt.Fprintf(os.Stderr, "Tracing. Run: git -c http.proxy=http://%s ...\n", listener.Addr())
	}
	if !listener.Addr().(*net.TCPAddr).IP.IsLoopback() {
		fmt.Fprintln(os.Stderr, "Warning: this is not a loopback address, and whoever can reach it may use the proxy.")
	}
	server := &http.Server{Handler: trace.NewProxy(printer, upstream), ReadHeaderTimeout: time.Minute}
	defer context.AfterFunc(ctx, func() { server.Close() })()
	if err := server.Serve(listener); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// traceAddress makes loopback the host unless one is named.
func traceAddress(given string) string {
	switch port := strings.TrimPrefix(given, ":"); {
	case given == "":
		return defaultTraceAddress
	case !strings.Contains(port, ":"):
		return "127.0.0.1:" + port
	}
	return given
}
