package host

import (
	"context"
	"errors"
	"io/fs"
	"sync/atomic"
	"time"

	"packd/internal/base/ident"
	"packd/internal/base/perm"
	"packd/internal/records/account"
)

// recheckInterval is how long one check of a caller's access covers a request that is still arriving.
const recheckInterval = time.Second

// Admission is the access with which a request began. A client can hold a request open for as long as
// it likes, while its token, key or grant is revoked, or another repository takes over the path.
type Admission struct {
	Caller Caller
	Path   ident.Repo
	Repo   ident.RepoID
	Need   perm.Role
	// creates says that the request makes the repository, whose first grant then proves nothing.
	creates bool
}

// Recheck refuses as Denied if the admission no longer holds.
func (h *Host) Recheck(ctx context.Context, a Admission) error {
	caller, err := h.CurrentCaller(ctx, a.Caller, a.Path)
	if err != nil {
		return err
	}
	if a.creates && a.Caller.mayCreateAt(a.Path) && !caller.mayCreateAt(a.Path) {
		return errAccessChanged(a.Path)
	}
	t, err := h.lookUp(ctx, caller, a.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return errAccessChanged(a.Path)
	}
	if err != nil {
		return RefusalOf(err)
	}
	if t.ID != a.Repo || t.access.Role < a.Need {
		return errAccessChanged(a.Path)
	}
	return nil
}

// CurrentCaller returns the caller with their present rights, if their login still names the same user.
func (h *Host) CurrentCaller(ctx context.Context, c Caller, path ident.Repo) (Caller, error) {
	now, err := h.Reauthenticate(ctx, c)
	if err != nil && !errors.Is(err, account.ErrBadLogin) {
		return c, RefusalOf(err)
	}
	if err != nil || now.User.Name != c.User.Name {
		return c, errAccessChanged(path)
	}
	return now, nil
}

func errAccessChanged(path ident.Repo) error {
	return Refuse(Denied, "your access to %s has changed since you connected", path)
}

// accessRechecker checks an admission again whenever the client begins another turn of the
// conversation, or has taken its time.
type accessRechecker struct {
	ctx       context.Context
	host      *Host
	req       Request
	admission Admission
	checked   time.Time
	answered  atomic.Bool // since the last check
}

// recheckAccess returns the request with input that fails once the admission no longer holds.
func (h *Host) recheckAccess(ctx context.Context, req Request, a Admission) Request {
	s := &accessRechecker{ctx: ctx, host: h, req: req, admission: a, checked: time.Now()}
	req.In = s
	if req.Phase == Whole {
		req.Out = s
		s.answered.Store(true) // a new repository was advertised before it was opened
	}
	return req
}

func (s *accessRechecker) Write(p []byte) (int, error) {
	s.answered.Store(true)
	return s.req.Out.Write(p)
}

func (s *accessRechecker) Read(p []byte) (int, error) {
	n, err := s.req.In.Read(p)
	if n > 0 && (s.answered.Swap(false) || time.Since(s.checked) > recheckInterval) {
		if refusal := s.host.Recheck(s.ctx, s.admission); refusal != nil {
			s.checked = time.Time{} // so that no later read passes either
			return 0, refusal
		}
		s.checked = time.Now()
	}
	return n, err
}
