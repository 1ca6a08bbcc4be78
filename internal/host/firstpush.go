package host

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"regexp"
	"strconv"
	"sync"

	"packd/internal/base/ident"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
	"packd/internal/git/push"
	"packd/internal/records/account"
)

// A first push makes its repository in place, since hooks and policy services look for it there,
// but on trial. Pushes that arrive meanwhile join the trial, and the last to finish removes the
// repository if it still has no ref. A marker on disk lets the next start do so after a crash.

// errNotYet reports a repository that the caller may create by pushing.
var errNotYet = errors.New("the repository does not exist yet")

// firstPushes has an entry for each path that is being pushed to.
type firstPushes struct {
	mu    sync.Mutex
	paths map[ident.Repo]*trial
}

type trial struct {
	users int // guarded by firstPushes.mu

	mu     sync.Mutex
	pushes int
	marker *marker // nil unless the repository is on trial
}

func (f *firstPushes) find(path ident.Repo) (t *trial, done func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.paths == nil {
		f.paths = map[ident.Repo]*trial{}
	}
	if t = f.paths[path]; t == nil {
		t = &trial{}
		f.paths[path] = t
	}
	t.users++
	return t, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		if t.users--; t.users == 0 {
			delete(f.paths, path)
		}
	}
}

// openToPush opens the repository of a push. If it is missing and the caller may create it, it is
// made in the given format; without one, the error is errNotYet.
func (h *Host) openToPush(ctx context.Context, req Request, format *object.Format) (*Handle, error) {
	t, done := h.firstPushes.find(req.Repo)
	leave := func() {
		h.leaveTrial(context.WithoutCancel(ctx), t, req.Repo)
		done()
	}
	r, err := h.joinTrial(ctx, t, req, format)
	if err != nil {
		leave()
		return nil, err
	}
	closeRepo := r.close
	r.close = sync.OnceFunc(func() {
		closeRepo()
		leave()
	})
	return r, nil
}

func (h *Host) joinTrial(ctx context.Context, t *trial, req Request, format *object.Format) (*Handle, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.pushes++
	r, refusal := h.Open(ctx, req.Caller, req.Repo, account.Read)
	if refusal == nil || RefusalOf(refusal).Kind != NotFound {
		return r, refusal
	}
	if err := req.Caller.mayCreate(req.Repo); err != nil {
		return nil, err
	}
	switch exists, err := h.Exists(ctx, req.Repo); {
	case err != nil:
		return nil, err
	case exists:
		return nil, refusal
	case format == nil:
		return nil, errNotYet
	}
	if err := h.beginTrial(ctx, t, req, *format); err != nil {
		return nil, err
	}
	return h.Open(ctx, req.Caller, req.Repo, account.Read)
}

func (h *Host) beginTrial(ctx context.Context, t *trial, req Request, format object.Format) (err error) {
	if t.marker == nil {
		if t.marker, err = h.disk.mark(req.Repo); err != nil {
			return err
		}
	}
	err = h.Create(context.WithoutCancel(ctx), req.Repo, Creation{Format: format, Owner: req.Caller.User.Name})
	if errors.Is(err, fs.ErrExist) { // another process was quicker, so the repository is not ours to remove
		err, t.marker = t.marker.remove(), nil
	}
	return err
}

func (h *Host) leaveTrial(ctx context.Context, t *trial, path ident.Repo) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.pushes--; t.pushes > 0 || t.marker == nil {
		return
	}
	if err := h.endTrial(ctx, path, t.marker); err != nil {
		h.Observer.Log.ErrorContext(ctx, "could not clear up after a first push", "repo", path, "error", err)
	}
	t.marker = nil
}

// endTrial keeps the marker if it fails, so that the next start tries again.
func (h *Host) endTrial(ctx context.Context, path ident.Repo, m *marker) error {
	defer m.lock.Release()
	forget := h.forgetter(ctx, path)
	removed, err := h.store.RemoveIfEmpty(ctx, path)
	if removed || errors.Is(err, fs.ErrNotExist) {
		forget()
		err = h.Accounts.ResetRepo(ctx, path, account.Settings{}, ident.Anonymous)
	}
	if err != nil {
		return err
	}
	return m.remove()
}

func (c Caller) mayCreate(path ident.Repo) error {
	switch reserved := path.CheckUnreserved(); {
	case c.Anonymous(), path.IsNostr():
		return errNotFound
	case !c.User.Admin && path.Owner() != c.User.Name:
		return Refuse(NotFound, "%v; a push creates new repositories only under %s/", errNotFound, c.User.Name)
	case reserved != nil:
		return Refuse(Denied, "%v", reserved)
	}
	return nil
}

// stockClient matches Git itself, which picks its own from several object formats. Some libraries
// fail on more than one.
var stockClient = regexp.MustCompile(`^(git/[23]\.\d+\.\d|SSH-2\.0-OpenSSH)`)

// receiveFirst answers for a repository that is made only once the client names a ref to push.
func (h *Host) receiveFirst(ctx context.Context, req Request) error {
	if req.Phase != Exchange {
		formats := []object.Format{object.SHA1}
		if stockClient.MatchString(req.Caller.UserAgent) {
			formats = append(formats, object.SHA256)
		}
		if err := push.AdvertiseEmpty(req.Out, h.pushOptionsFor(ctx, req), formats...); err != nil || req.Phase == Advertisement {
			return err
		}
	}
	in := bufio.NewReaderSize(req.In, pktline.MaxSize)
	format, err := peekFormat(in)
	if errors.Is(err, io.EOF) {
		return nil
	}
	if err != nil {
		return pushRefusal(&push.RequestError{Err: err})
	}
	r, err := h.openToPush(ctx, req, &format)
	if err != nil {
		return RefusalOf(err)
	}
	defer r.Close()
	req.In = in
	return h.receiveInto(ctx, r, req, true)
}

// peekFormat finds a push's object format in its first packet. It returns io.EOF if there is nothing to push.
func peekFormat(in *bufio.Reader) (object.Format, error) {
	header, err := in.Peek(pktline.HeaderSize)
	if len(header) == 0 {
		return 0, err
	}
	size, err := strconv.ParseUint(string(header), 16, 16)
	if err == nil && size == 0 {
		return 0, io.EOF
	}
	packet, _ := in.Peek(int(size))
	if err != nil || size <= pktline.HeaderSize || len(packet) < int(size) {
		return 0, errors.New("the request does not begin with a whole pkt-line")
	}
	_, capabilities, _ := bytes.Cut(packet, []byte{0})
	shallow, isShallow := bytes.CutPrefix(packet[pktline.HeaderSize:], []byte("shallow "))
	if bytes.Contains(capabilities, []byte("object-format=sha256")) || isShallow && len(shallow) >= object.SHA256.HexSize() {
		return object.SHA256, nil
	}
	return object.SHA1, nil
}
