package cluster

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"sync"

	"packd/internal/git/gate"
	"packd/internal/store/cluster/ledger"
)

// sharedHooks is this node's copy of the server-wide hooks.
type sharedHooks struct {
	mu  sync.Mutex
	seq ledger.Seq
}

// HooksDir implements store.Store. It is filled when a push arrives.
func (n *Node) HooksDir() string { return filepath.Join(n.cache.root, "everywhere", "hooks") }

// hookUpdater is a gate, to be placed before the hooks, that brings HooksDir up to date.
type hookUpdater struct {
	gate.AllowAll
	node *Node
}

func (g hookUpdater) Authorize(ctx context.Context, _ *gate.Push) error {
	n := g.node
	seq, err := n.ledger.SeqOf(ctx, ledger.Everywhere)
	if err != nil {
		return n.pushError(err)
	}
	n.hooks.mu.Lock()
	defer n.hooks.mu.Unlock()
	if _, lost := os.Stat(n.HooksDir()); lost == nil && seq == n.hooks.seq {
		return nil
	}
	state, err := n.ledger.Read(ctx, ledger.Everywhere, 0)
	if err != nil {
		return n.pushError(err)
	}
	n.hooks.seq = 0
	if err := writeSettings(filepath.Dir(n.HooksDir()), state.Settings); err != nil {
		return fmt.Errorf("write the server-wide hooks to the cache: %w", err)
	}
	n.hooks.seq = state.Seq
	return os.MkdirAll(n.HooksDir(), 0o777)
}
