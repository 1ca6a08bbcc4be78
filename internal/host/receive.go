package host

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/git/gate"
	"packd/internal/git/push"
	"packd/internal/records/account"
	"packd/internal/records/database"
)

// Up to these sizes, as sent and as inflated, a push does not wait in the queue of expensive requests.
const (
	cheapPush     = 1 << 20
	cheapInflated = 16 * limits.MiB
)

// PushOptions returns the server's way of pushing, for push.Apply. It checks no grants.
func (h *Host) PushOptions(caller gate.Caller) push.Options {
	options := push.Options{Gate: h.Gates, Caller: caller, Log: h.Observer.Log, PublicReason: database.Outage}
	if h.ConfigurePush != nil {
		h.ConfigurePush(&options)
	}
	return options
}

func (h *Host) pushOptionsFor(ctx context.Context, req Request) push.Options {
	c := req.Caller
	options := h.PushOptions(gate.Caller{Repo: req.Repo, User: c.User.Name, Protocol: c.Protocol, UserAgent: c.UserAgent})
	options.ID = gate.ID(observe.From(ctx).ID)
	options.Version, options.Stateless, options.Stderr = req.Version, req.Phase != Whole, req.Stderr
	return options
}

func (h *Host) receive(ctx context.Context, req Request) error {
	r, err := h.openToPush(ctx, req, nil)
	if errors.Is(err, errNotYet) {
		return h.receiveFirst(ctx, req)
	}
	if err != nil {
		return RefusalOf(err)
	}
	defer r.Close()
	return h.receiveInto(ctx, r, req, false)
}

func (h *Host) receiveInto(ctx context.Context, r *Handle, req Request, advertised bool) error {
	first := grants{caller: req.Caller, repo: r}
	// Clients lose the text of a 403 to their pack, so someone logged in is then refused ref by ref.
	if !first.mayPush() && (req.Phase != Exchange || req.Caller.Anonymous()) {
		return req.Caller.lacks(account.Write, req.Repo)
	}
	options := h.pushOptionsFor(ctx, req)
	options.Gate, options.Advertised = gate.Chain{first, options.Gate}, advertised
	options.ReadOnlyCaller = r.Access.Role < account.Write
	if req.Phase == Advertisement {
		return push.Advertise(ctx, r.Repo, req.Out, options)
	}
	if err := h.syncIfNew(r); err != nil {
		return RefusalOf(err)
	}
	req = h.whileEntitled(ctx, req, min(r.Access.Role, account.Write))
	in := &queuedReader{ctx: ctx, host: h, source: req.In}
	defer in.close()
	options.Inflating = in.inflating
	return pushRefusal(push.Serve(ctx, r.Repo, in, req.Out, options))
}

// syncIfNew makes the name of a repository without refs durable, since whoever put it there may have failed to.
func (h *Host) syncIfNew(r *Handle) error {
	snapshot, err := r.Refs().Snapshot()
	if err != nil {
		return err
	}
	for range snapshot.All("") {
		return nil
	}
	var syncs []func() error
	for dir := r.Dir(); strings.HasPrefix(dir, h.disk.root+"/"); dir = filepath.Dir(dir) {
		parent := filepath.Dir(dir)
		syncs = append(syncs, func() error { return h.disk.fs.SyncDir(parent) })
	}
	return durable.Parallel(syncs...)
}

func pushRefusal(err error) error {
	if unreported, ok := errors.AsType[*push.UnreportedError](err); ok {
		return &Refusal{Kind: Denied, Message: unreported.Message}
	}
	if _, ok := errors.AsType[*push.RequestError](err); !ok {
		return err
	}
	if _, ok := errors.AsType[*limits.Error](err); ok {
		return RefusalOf(err)
	}
	return &Refusal{Kind: BadRequest, Message: err.Error(), Cause: err}
}

// queuedReader waits for a turn at expensive work once a push turns out to be large. If it gets
// none it fails once, and then lets the rest be drained so that the client hears why.
type queuedReader struct {
	ctx    context.Context
	host   *Host
	source io.Reader
	read   int64
	asked  atomic.Bool

	mu     sync.Mutex // a drain may outlive the request
	leave  func()
	closed bool
}

func (q *queuedReader) Read(p []byte) (int, error) {
	if q.read > cheapPush {
		if err := q.enter(); err != nil {
			return 0, err
		}
	}
	n, err := q.source.Read(p)
	q.read += int64(n)
	return n, err
}

func (q *queuedReader) inflating(size limits.Bytes) error {
	if size <= cheapInflated {
		return nil
	}
	return q.enter()
}

func (q *queuedReader) enter() error {
	if q.asked.Swap(true) {
		return nil
	}
	leave, err := q.host.Expensive.Enter(q.ctx)
	if err != nil {
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.leave = leave; q.closed {
		leave()
	}
	return nil
}

func (q *queuedReader) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed = true; q.leave != nil {
		q.leave()
	}
}
