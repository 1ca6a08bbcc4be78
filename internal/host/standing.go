package host

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"packd/internal/records/account"
)

// trustedFor is how long one look at a caller's access covers a request that is still arriving.
const trustedFor = time.Second

// standing looks at a caller's access again whenever the client begins another turn of the
// conversation, or has taken its time. A client can hold a session open for as long as it likes,
// while its grant is revoked or another repository takes over the path.
type standing struct {
	ctx      context.Context
	host     *Host
	req      Request
	need     account.Role
	checked  time.Time
	answered atomic.Bool // since the last look
}

// whileEntitled returns the request with input that fails once the caller no longer has a role.
func (h *Host) whileEntitled(ctx context.Context, req Request, need account.Role) Request {
	s := &standing{ctx: ctx, host: h, req: req, need: need, checked: time.Now()}
	if req.In = s; req.Phase == Whole {
		req.Out = s
		s.answered.Store(true) // a new repository was advertised before it was opened
	}
	return req
}

func (s *standing) Write(p []byte) (int, error) {
	s.answered.Store(true)
	return s.req.Out.Write(p)
}

func (s *standing) Read(p []byte) (int, error) {
	n, err := s.req.In.Read(p)
	if n > 0 && (s.answered.Swap(false) || time.Since(s.checked) > trustedFor) {
		if refusal := s.check(); refusal != nil {
			s.checked = time.Time{} // so that no later read passes either
			return 0, refusal
		}
		s.checked = time.Now()
	}
	return n, err
}

func (s *standing) check() (err error) {
	caller := s.req.Caller
	if caller.Key != nil {
		caller.User, err = s.host.Accounts.UserByKey(s.ctx, caller.Key)
	}
	var access account.Access
	if err == nil {
		access, err = s.host.access(s.ctx, caller, s.req.Repo)
	}
	if errors.Is(err, account.ErrBadLogin) || err == nil && access.Role < s.need {
		return Refuse(Denied, "your access to %s has changed since you connected", s.req.Repo)
	}
	if err != nil {
		return RefusalOf(err)
	}
	return nil
}
