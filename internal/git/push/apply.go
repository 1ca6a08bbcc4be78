package push

import (
	"bufio"
	"context"
	"io"

	"packd/internal/git/gate"
	"packd/internal/git/repo"
)

// Change is a push that no client sends.
type Change struct {
	Updates  []gate.Update
	Atomic   bool
	Pack     io.Reader // may be nil; Apply does not always read it to its end
	Messages io.Writer // may be nil
}

// Apply runs a change through the same steps as a push, and returns each command's result. Its new
// ids may be any objects whose history is complete, visible or not.
func Apply(ctx context.Context, r *repo.Repo, change Change, opts Options) (*gate.Push, error) {
	s, err := openService(r, &opts)
	if err != nil {
		return nil, err
	}
	defer s.view.Close()
	a := s.newAttempt(&request{commands: change.Updates}, inProcess{change}, attemptOptions{atomic: change.Atomic, trusted: true})
	defer a.close()
	a.run(ctx)
	a.finished(ctx)
	return a.Push, nil
}

// inProcess is the peer of a Change.
type inProcess struct{ Change }

func (p inProcess) pack() *bufio.Reader {
	if p.Pack == nil {
		return nil
	}
	return bufio.NewReader(p.Pack)
}

func (p inProcess) Write(message []byte) (int, error) {
	if p.Messages == nil {
		return len(message), nil
	}
	return p.Messages.Write(message)
}

func (inProcess) received()         {}
func (inProcess) progress(_, _ int) {}
