package grasp

import (
	"context"
	"fmt"
	"sync"

	"packd/internal/nostr"
)

// A lockKey names what one goroutine at a time may change. An author's lock comes first; under
// it, at most one other is held.
type lockKey string

func authorLock(key nostr.PubKey) lockKey { return lockKey("author " + key.String()) }
func projectLock(id identifier) lockKey   { return lockKey("project " + id.digest()) }
func pullLock(id nostr.ID) lockKey        { return lockKey("pull " + id.String()) }

// locked runs work under a lock, on this node and on its peers.
func (s *Service) locked(ctx context.Context, key lockKey, work func() error) error {
	unlock, err := s.locks.lock(ctx, key)
	if err != nil {
		return err
	}
	defer unlock()
	if s.Peers != nil {
		unlock, err := s.Peers.Lock(ctx, string(key))
		if err != nil {
			return fmt.Errorf("take the cluster's lock on %s: %w", key, err)
		}
		defer unlock()
	}
	return work()
}

type keyedLocks struct {
	mu   sync.Mutex
	held map[lockKey]chan struct{} // closed on release
}

func (k *keyedLocks) lock(ctx context.Context, key lockKey) (unlock func(), err error) {
	for {
		released, taken := k.try(key)
		if taken {
			return func() { k.release(key) }, nil
		}
		select {
		case <-released:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (k *keyedLocks) try(key lockKey) (released <-chan struct{}, taken bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if released, busy := k.held[key]; busy {
		return released, false
	}
	if k.held == nil {
		k.held = map[lockKey]chan struct{}{}
	}
	k.held[key] = make(chan struct{})
	return nil, true
}

func (k *keyedLocks) release(key lockKey) {
	k.mu.Lock()
	defer k.mu.Unlock()
	close(k.held[key])
	delete(k.held, key)
}
