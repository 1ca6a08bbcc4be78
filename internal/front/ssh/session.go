package ssh

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync"
	"time"

	"golang.org/x/crypto/ssh"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
	"packd/internal/front/stream"
	"packd/internal/git/pktline"
	"packd/internal/git/protocol"
	"packd/internal/host"
	"packd/internal/records/account"
)

// fatalStatus is the exit status of Git's own programs when they fail.
const fatalStatus = 128

// session is one command.
type session struct {
	*connection
	channel  ssh.Channel
	requests <-chan *ssh.Request

	version  protocol.Version
	terminal bool
	stalled  sync.Once
	stderrMu sync.Mutex // the library lets only one goroutine write to a stream
}

func (s *session) serve(ctx, draining context.Context) {
	defer s.channel.Close()
	line, ok := s.awaitCommand(draining)
	if !ok {
		return
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		ssh.DiscardRequests(s.requests) // until the client closes the channel
		cancel()
	}()
	exit := struct{ Status uint32 }{}
	if s.run(ctx, line) != nil {
		exit.Status = fatalStatus
	}
	defer time.AfterFunc(s.host.Limits.IdleTime, s.closeSoon).Stop()
	// The status goes first: OpenSSH may close the channel as soon as it sees the end of the output.
	_, _ = s.channel.SendRequest("exit-status", false, ssh.Marshal(exit)) // the client may be gone
	_ = s.channel.CloseWrite()
	_ = s.channel.Close()
}

// awaitCommand takes the requests that prepare a session, up to its command, which is empty for a plain login.
func (s *session) awaitCommand(draining context.Context) (line string, ok bool) {
	defer time.AfterFunc(s.host.Limits.IdleTime, s.closeSoon).Stop()
	for {
		select {
		case <-draining.Done():
			go ssh.DiscardRequests(s.requests)
			return "", false
		case request, open := <-s.requests:
			if !open {
				return "", false
			}
			var exec struct{ Line string }
			starts := request.Type == "shell" || request.Type == "exec" && ssh.Unmarshal(request.Payload, &exec) == nil
			granted := starts || s.prepare(request)
			_ = request.Reply(granted, nil)
			if starts {
				return exec.Line, true
			}
		}
	}
}

func (s *session) prepare(request *ssh.Request) (granted bool) {
	var variable struct{ Name, Value string }
	switch {
	case request.Type == "pty-req": // granted only so that a plain login shows no error
		s.terminal = true
	case request.Type == "env" && ssh.Unmarshal(request.Payload, &variable) == nil && variable.Name == "GIT_PROTOCOL":
		s.version = protocol.ParseVersion(variable.Value)
	default:
		return false
	}
	return true
}

func (s *session) run(ctx context.Context, line string) error {
	ctx, record := s.host.Observer.Begin(ctx, ident.SSH, s.remote)
	defer s.host.Observer.End(record)
	ctx, job := s.host.Scheduler.Begin(ctx, s.remote)
	defer job.End()
	job.AddOverhead(channelWindow)
	streams := s.streams(job)
	err := s.dispatch(ctx, line, streams)
	host.Record(ctx, err)
	if !host.IsRefusal(err) {
		return err
	}
	if _, isGit := host.ParseService("git-" + record.Service); isGit && record.Sent.Load() == 0 {
		_ = pktline.SendError(streams.out, host.Explain(ctx, err)) // every client shows this; not all show stderr
	} else {
		s.print(streams.stderr, "error: %s\n", host.Explain(ctx, err))
	}
	return err
}

func (s *session) dispatch(ctx context.Context, line string, streams streams) error {
	record := observe.From(ctx)
	caller, err := s.identify(ctx)
	if err != nil {
		return host.RefusalOf(err)
	}
	record.User = caller.User.Name
	asked, parseErr := parseCommand(line)
	if asked.service != "" {
		host.ExpectService(ctx)
	}
	if err := throttle.Admit(ctx, caller.User.Name); err != nil {
		return host.RefusalOf(err)
	}
	if line == "" {
		record.Service = "login"
		s.print(streams.out, "Hello, %s. You are logged in with the key %s.\nThis is packd: it serves Git, and has no shell.\n",
			caller.User.Name, ssh.FingerprintSHA256(caller.Key))
		return nil
	}
	if parseErr != nil {
		return parseErr
	}
	path, err := stream.ParsePath(asked.path, caller.User.Name)
	if err != nil {
		return err
	}
	if asked.service != "" {
		return s.host.Serve(ctx, host.Request{
			Caller: caller, Service: asked.service, Repo: path, Version: s.version,
			In: streams.in, Out: streams.out, Stderr: streams.stderr,
		})
	}
	record.Service = "lfs"
	if err := s.lfs(ctx, caller, path, asked.operation, streams.out); err != nil {
		return host.RefusalOf(err)
	}
	return nil
}

// channelWindow is what the SSH library lets a client send before the command has read any of it.
const channelWindow = 2 * limits.MiB

// identify looks the key up for each command, since a shared connection may outlive its removal.
func (s *session) identify(ctx context.Context) (host.Caller, error) {
	caller := host.Caller{Protocol: ident.SSH, Remote: s.remote, UserAgent: string(s.client.ClientVersion())}
	key, err := ssh.ParsePublicKey([]byte(s.client.Permissions.Extensions[keyExtension]))
	if err != nil {
		return caller, err
	}
	caller.Key = key
	if caller, err = s.host.Reauthenticate(ctx, caller); errors.Is(err, account.ErrBadLogin) {
		err = host.Refuse(host.LoginRequired, "the key that you logged in with has been removed")
	}
	return caller, err
}

func (s *session) print(out io.Writer, format string, args ...any) {
	text := fmt.Sprintf(format, args...)
	if s.terminal {
		text = strings.ReplaceAll(text, "\n", "\r\n")
	}
	_, _ = io.WriteString(out, text) // the client may be gone
}
