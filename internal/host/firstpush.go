package host

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"regexp"
	"strconv"
	"sync"

	"packd/internal/base/ident"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
	"packd/internal/git/push"
)

// A first push makes its repository in place, since hooks and policy services look for it there,
// but provisionally. The last of the pushes that overlap with it deletes the repository if it still
// has no ref. A marker on disk lets the next start do so after a crash.

// errNotYet reports a repository that the caller may create by pushing.
var errNotYet = errors.New("the repository does not exist yet")

// firstPushes has an entry for each folded path that is being pushed to.
type firstPushes struct {
	mu    sync.Mutex
	paths map[ident.Repo]*pushGroup
}

// pushGroup is the pushes that are running at one path.
type pushGroup struct {
	users int // guarded by firstPushes.mu

	mu     sync.Mutex
	pushes int
	marker *marker // nil unless the repository is provisional
}

func (f *firstPushes) find(path ident.Repo) (g *pushGroup, done func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.paths == nil {
		f.paths = map[ident.Repo]*pushGroup{}
	}
	if g = f.paths[path]; g == nil {
		g = &pushGroup{}
		f.paths[path] = g
	}
	g.users++
	return g, func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		g.users--
		if g.users == 0 {
			delete(f.paths, path)
		}
	}
}

// pushTarget is the open repository of a push. Close it.
type pushTarget struct {
	*Handle
	provisional bool
	leave       func()
}

func (t pushTarget) Close() {
	t.Handle.Close()
	t.leave()
}

// openToPush opens the repository of a push. If it is missing and the caller may create it, it is
// made in the given format; without one, the error is errNotYet.
func (h *Host) openToPush(ctx context.Context, req Request, format *object.Format) (pushTarget, error) {
	g, done := h.firstPushes.find(req.Repo.Fold())
	leave := func() {
		h.leaveGroup(context.WithoutCancel(ctx), g)
		done()
	}
	g.mu.Lock()
	g.pushes++
	r, err := h.openOrCreate(ctx, g, req, format)
	provisional := err == nil && g.marker != nil && g.marker.id == r.ID
	g.mu.Unlock()
	if err != nil {
		leave()
		return pushTarget{}, err
	}
	return pushTarget{r, provisional, leave}, nil
}

// openOrCreate needs g.mu.
func (h *Host) openOrCreate(ctx context.Context, g *pushGroup, req Request, format *object.Format) (*Handle, error) {
	t, err := h.authorize(ctx, req.Caller, req.Repo)
	if err != nil && RefusalOf(err).Kind == NotFound {
		if err := h.createForPush(ctx, g, req, format); err != nil {
			return nil, err
		}
		t, err = h.authorize(ctx, req.Caller, req.Repo)
	}
	switch {
	case err != nil:
		return nil, err
	case t.renamed:
		return nil, errRenamed(req.Repo, t.Path)
	}
	return h.open(ctx, req.Caller, t)
}

func (h *Host) createForPush(ctx context.Context, g *pushGroup, req Request, format *object.Format) error {
	if err := h.checkCreate(ctx, req.Caller, req.Repo); errors.Is(err, errPathInUse) {
		return nil // another process may have made it just now
	} else if err != nil {
		return err
	}
	if format == nil {
		return errNotYet
	}
	ctx = context.WithoutCancel(ctx)
	h.settleMarker(ctx, g) // its repository is gone from the path
	creation := req.Caller.creation(req.Repo, *format)
	var err error
	if g.marker, err = h.Markers.add(creation.Path, creation.ID); err != nil {
		return fmt.Errorf("record a first push to %s: %w", creation.Path, err)
	}
	if err := h.Store.Create(ctx, creation); !errors.Is(err, fs.ErrExist) { // else another process was quicker
		return err
	}
	return nil
}

func (h *Host) leaveGroup(ctx context.Context, g *pushGroup) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.pushes--
	if g.pushes == 0 {
		h.settleMarker(ctx, g)
	}
}

func (h *Host) settleMarker(ctx context.Context, g *pushGroup) {
	if g.marker == nil {
		return
	}
	if err := g.marker.settle(ctx, h.Store); err != nil {
		h.Observer.Log.ErrorContext(ctx, "could not clear up after a first push", "repo", g.marker.path, "error", err)
	}
	g.marker = nil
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
		if err := push.AdvertiseEmpty(req.Out, h.pushOptions(ctx, req, gate.Caller{Repo: req.Caller.newPath(req.Repo)}), formats...); err != nil || req.Phase == Advertisement {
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
	if req.Caller, err = h.CurrentCaller(ctx, req.Caller, req.Repo); err != nil { // the client may have taken its time
		return err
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
