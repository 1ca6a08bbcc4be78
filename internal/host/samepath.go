package host

import (
	"context"
	"errors"
	"io/fs"

	"packd/internal/git/gate"
	"packd/internal/store"
)

// samePath is the last gate of every push. It lets one land only under the path that the others judged it by.
type samePath struct {
	gate.AllowAll
	store store.Store
}

func (g samePath) Inspect(ctx context.Context, p *gate.Push) error {
	check := func(ctx context.Context) error {
		e, err := g.store.Find(ctx, p.Repo)
		if errors.Is(err, fs.ErrNotExist) || err == nil && (e.ID != p.RepoID || e.Path != p.Repo) {
			return &gate.Refusal{Reason: "the repository was renamed or removed during the push", Advice: "Nothing was changed. Push again."}
		}
		return err
	}
	// Hooks may take long there. A push with nothing there saves a wait for the disk, so it is left so.
	if len(p.BeforeRefs) > 0 {
		p.BeforeRefs = append(p.BeforeRefs, check)
	}
	return check(ctx)
}
