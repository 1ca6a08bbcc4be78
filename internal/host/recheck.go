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

// accessRechecker checks a caller's access again whenever the client begins another turn of the
// conversation, or has taken its time. A client can hold a session open for as long as it likes,
// while its grant is revoked or another repository takes over the path.
type accessRechecker struct {
	ctx      context.Context
	host     *Host
	req      Request
	repo     ident.RepoID
	need     perm.Role
	checked  time.Time
	answered atomic.Bool // since the last check
}

// recheckAccess returns the request with input that fails once the caller no longer has a role.
func (h *Host) recheckAccess(ctx context.Context, req Request, repo ident.RepoID, need perm.Role) Request {
	s := &accessRechecker{ctx: ctx, host: h, req: req, repo: repo, need: need, checked: time.Now()}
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
		if refusal := s.check(); refusal != nil {
			s.checked = time.Time{} // so that no later read passes either
			return 0, refusal
		}
		s.checked = time.Now()
	}
	return n, err
}

func (s *accessRechecker) check() (err error) {
	caller := s.req.Caller
	if caller.Key != nil {
		caller.User, err = s.host.Accounts.UserByKey(s.ctx, caller.Key)
	}
	var t target
	if err == nil {
		t, err = s.host.lookUp(s.ctx, caller, s.req.Repo)
	}
	gone := errors.Is(err, account.ErrBadLogin) || errors.Is(err, fs.ErrNotExist)
	if gone || err == nil && (t.ID != s.repo || t.access.Role < s.need) {
		return Refuse(Denied, "your access to %s has changed since you connected", s.req.Repo)
	}
	if err != nil {
		return RefusalOf(err)
	}
	return nil
}
