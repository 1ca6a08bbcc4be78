package policy

import (
	"context"
	"crypto/sha256"
	"net/http"
	"strings"
	"sync"
	"time"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/gates/webhook"
	"packd/internal/git/gate"
	"packd/internal/git/repo"
)

// tokenHash is what sessions are looked up by, so that the time a look-up takes says nothing of a token.
type tokenHash [sha256.Size]byte

// session is what a token opens: one push, while it waits for the service's answer.
type session struct {
	ctx     context.Context
	id      gate.ID
	view    *repo.Snapshot
	updates []webhook.Update
	bytes   limits.Bytes
	objects int

	inUse sync.RWMutex // read-locked by each request, so that the view outlives them
	mu    sync.Mutex
	lists map[listKey]pager
}

// openSession returns the function that ends the session, and waits until its requests have stopped.
func (g *Gate) openSession(ctx context.Context, p *gate.Push, q question) (end func()) {
	ctx, job := throttle.Beside(ctx) // the push may hold the last slot
	ctx, cancel := context.WithCancel(ctx)
	s := &session{ctx: ctx, id: p.ID, view: p.View, updates: q.Updates, bytes: p.Bytes, objects: p.Objects, lists: map[listKey]pager{}}
	key := tokenHash(sha256.Sum256([]byte(q.Inspect.Token)))
	g.sessions.Store(key, s)
	return func() {
		g.sessions.Delete(key)
		cancel()
		s.inUse.Lock()
		defer s.inUse.Unlock()
		for _, list := range s.lists {
			list.close()
		}
		job.End()
	}
}

// acquireSession returns the session that a request's token opens, or nil. Call release when done with it.
func (g *Gate) acquireSession(w http.ResponseWriter, r *http.Request) (s *session, release func()) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	found, ok := g.sessions.Load(tokenHash(sha256.Sum256([]byte(strings.TrimSpace(token)))))
	if !ok || !strings.EqualFold(scheme, "Bearer") {
		return nil, nil
	}
	s = found.(*session)
	s.inUse.RLock()
	if s.ctx.Err() != nil || string(s.id) != r.PathValue("push") {
		s.inUse.RUnlock()
		return nil, nil
	}
	released, stopped := make(chan struct{}), make(chan struct{})
	stop := context.AfterFunc(s.ctx, func() {
		defer close(stopped)
		abortWrites(w, released)
	})
	return s, func() {
		close(released)
		if !stop() {
			<-stopped
		}
		s.inUse.RUnlock()
	}
}

// abortWrites fails a response's writes until its handler has returned, so that a service that stops reading
// cannot block the push. It resets the deadline repeatedly, because each write sets a deadline of its own.
func abortWrites(w http.ResponseWriter, released <-chan struct{}) {
	for {
		select {
		case <-released:
			return
		case <-time.After(10 * time.Millisecond):
			_ = http.NewResponseController(w).SetWriteDeadline(time.Now())
		}
	}
}
