package host

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"

	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/base/perm"
	"packd/internal/base/throttle"
	"packd/internal/git/gate"
	"packd/internal/git/push"
	"packd/internal/git/signature"
	"packd/internal/records/database"
)

// Up to these sizes, as sent and as inflated, a push does not wait in the queue of expensive requests.
const (
	cheapPush     = 1 << 20
	cheapInflated = 16 * limits.MiB
)

// pushOptions takes what concerns the repository from caller, and the rest from req.
func (h *Host) pushOptions(ctx context.Context, req Request, caller gate.Caller) push.Options {
	c := req.Caller
	caller.User, caller.Protocol, caller.UserAgent = c.User.Name, c.Protocol, c.UserAgent
	return push.Options{
		Caller: caller, ID: gate.ID(observe.From(ctx).ID), Log: h.Observer.Log, PublicReason: database.Outage,
		Version: req.Version, Stateless: req.Phase != Whole, Stderr: req.Stderr,
		NonceSeed: h.NonceSeed,
		Keys:      func(ctx context.Context) (*signature.Keyring, error) { return h.Accounts.KeyringOf(ctx, c.User.Name) },
	}
}

func (h *Host) receive(ctx context.Context, req Request) error {
	r, err := h.openToPush(ctx, req, nil)
	if errors.Is(err, errNotYet) {
		if err := admitPush(ctx, req.Caller); err != nil {
			return err
		}
		return h.receiveFirst(ctx, req)
	}
	if err != nil {
		return RefusalOf(err)
	}
	defer r.Close()
	// Clients lose the text of a 403 to their pack, so someone logged in is then refused ref by ref.
	if !(grants{caller: req.Caller, repo: r.Handle}).mayPush() && (req.Phase != Exchange || req.Caller.Anonymous()) {
		return req.Caller.lacks(perm.Write, r.Path)
	}
	if err := admitPush(ctx, req.Caller); err != nil {
		return err
	}
	return h.receiveInto(ctx, r, req, false)
}

func admitPush(ctx context.Context, c Caller) error {
	if err := throttle.Admit(ctx, c.User.Name); err != nil {
		return RefusalOf(err)
	}
	return reserveBuffers(ctx)
}

func (h *Host) receiveInto(ctx context.Context, r pushTarget, req Request, advertised bool) error {
	first := grants{caller: req.Caller, repo: r.Handle}
	options := h.pushOptions(ctx, req, gate.Caller{RepoID: r.ID, Repo: r.Path, Access: r.Access, FirstPush: r.provisional})
	admission := Admission{Caller: req.Caller, Path: r.Path, Repo: r.ID, Need: min(r.Access.Role, perm.Write), creates: r.provisional}
	last := lastGate{host: h, admission: admission}
	options.Gate = gate.Chain{first, h.Gate, last}
	options.Moved = func() *gate.Refusal { return last.moved(ctx) }
	options.Advertised = advertised
	if h.Fsck != nil {
		options.Fsck = h.Fsck()
	}
	options.ReadOnlyCaller = r.Access.Role < perm.Write
	options.KeepCommands = first.commandsWorthKeeping()
	if req.Phase == Advertisement {
		return push.Advertise(ctx, r.Repo, req.Out, options)
	}
	req = h.recheckAccess(ctx, req, admission)
	in := &queuedReader{ctx: ctx, source: req.In}
	defer in.close()
	options.Inflating = in.inflating
	options.OverLimit = func(excess *limits.Error) { observe.From(ctx).Limit = excess.Key }
	options.Migrated = in.close
	return pushRefusal(push.Serve(ctx, r.Repo, in, req.Out, options))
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

// queuedReader waits for a slot for expensive work once a push turns out to be large. If it gets
// none it fails once, and then lets the rest be drained so that the client learns why.
type queuedReader struct {
	ctx    context.Context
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
	leave, err := throttle.Enter(q.ctx, throttle.Transfer)
	if err != nil {
		return err
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.leave = leave
	if q.closed {
		leave()
	}
	return nil
}

func (q *queuedReader) close() {
	q.asked.Store(true)
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	if q.leave != nil {
		q.leave()
	}
}
