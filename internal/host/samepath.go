package host

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"packd/internal/base/ident"
	"packd/internal/git/gate"
	"packd/internal/store"
)

// samePath is the last gate of every push. It lets one land only under the path that the others judged it by.
type samePath struct {
	gate.AllowAll
	host *Host
	id   ident.RepoID
	path ident.Repo
}

func (g samePath) Inspect(ctx context.Context, p *gate.Push) error {
	// Hooks may take long there. A push with nothing there saves a wait for the disk, so it is left so.
	if len(p.BeforeRefs) > 0 {
		p.BeforeRefs = append(p.BeforeRefs, g.check)
	}
	return g.check(ctx)
}

func (g samePath) check(ctx context.Context) error {
	now, renamed, err := store.Resolve(ctx, g.host.Store, g.host.Catalog, g.path)
	switch {
	case err != nil && !errors.Is(err, fs.ErrNotExist):
		return err
	case err != nil, now.ID != g.id:
		return &gate.Refusal{Reason: "the repository was removed or replaced during the push", Advice: "Nothing was changed."}
	case renamed, now.Path != g.path:
		return &gate.Refusal{
			Reason: "the repository was renamed during the push",
			Advice: fmt.Sprintf("It is now %s. Change your remote with `git remote set-url`, and push again.", now.Path),
		}
	}
	return nil
}

// moved is for push.Options.
func (g samePath) moved(ctx context.Context) *gate.Refusal {
	refusal, _ := errors.AsType[*gate.Refusal](g.check(ctx))
	return refusal
}
