package host

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"packd/internal/git/gate"
	"packd/internal/store"
)

// lastGate lets a push land only under the path that the other gates judged it by, and only while
// its sender still has access. Those gates may have taken long.
type lastGate struct {
	gate.AllowAll
	host      *Host
	admission Admission
}

func (g lastGate) Inspect(ctx context.Context, p *gate.Push) error {
	// Hooks may take long there. A push with nothing there saves a wait for the disk, so it is left so.
	if len(p.BeforeRefs) > 0 {
		p.BeforeRefs = append(p.BeforeRefs, g.check)
	}
	return g.check(ctx)
}

func (g lastGate) check(ctx context.Context) error {
	if err := g.checkPath(ctx); err != nil {
		return err
	}
	err := g.host.Recheck(ctx, g.admission)
	if err != nil && RefusalOf(err).Kind == Denied {
		return &gate.Refusal{Reason: err.Error(), Advice: "Check your token or key, and your grant, and push again."}
	}
	return err
}

func (g lastGate) checkPath(ctx context.Context) error {
	now, renamed, err := store.Resolve(ctx, g.host.Store, g.host.Catalog, g.admission.Path)
	switch {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	case err != nil, now.ID != g.admission.Repo:
		return &gate.Refusal{Reason: "the repository was removed or replaced during the push", Advice: "Nothing was changed."}
	case renamed, now.Path != g.admission.Path:
		return &gate.Refusal{
			Reason: "the repository was renamed during the push",
			Advice: fmt.Sprintf("It is now %s. Change your remote with `git remote set-url`, and push again.", now.Path),
		}
	}
	return nil
}

// moved is for push.Options.
func (g lastGate) moved(ctx context.Context) *gate.Refusal {
	refusal, _ := errors.AsType[*gate.Refusal](g.check(ctx))
	return refusal
}
