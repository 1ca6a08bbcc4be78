package packd

import (
	"context"
	"io"
	"strings"

	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/repo"
)

// Update is one ref's part of a push. Its methods work until the gate returns.
type Update struct {
	Repo, User string
	Ref        string // such as "refs/heads/main"; for a symbolic ref, the ref that really moves
	Old, New   string // object ids; Old is empty for a creation, New for a deletion
	Forced     bool   // New does not descend from Old

	view     *repo.Snapshot
	old, new object.ID
}

// Commits lists the commits that New reaches and Old does not, children first.
func (u Update) Commits(ctx context.Context) ([]string, error) {
	ids, err := u.view.Commits(ctx, unlessZero(u.new), unlessZero(u.old))
	names := make([]string, len(ids))
	for i, id := range ids {
		names[i] = id.String()
	}
	return names, err
}

// Object opens an object of the push or of the repository, in Git's raw form.
// Its kind is "commit", "tree", "blob" or "tag".
func (u Update) Object(id string) (kind string, content io.ReadCloser, err error) {
	parsed, err := u.view.Format().Parse(id)
	if err != nil {
		return "", nil, err
	}
	objectType, _, content, err := u.view.Stream(parsed)
	if err != nil {
		return "", nil, err
	}
	return objectType.String(), content, nil
}

func unlessZero(id object.ID) []object.ID {
	if id.IsZero() {
		return nil
	}
	return []object.ID{id}
}

func hexOrEmpty(id object.ID) string {
	if id.IsZero() {
		return ""
	}
	return id.String()
}

// programGate asks the embedding program.
type programGate struct {
	gate.AllowAll
	judge func(context.Context, Update) error
}

func (g programGate) Inspect(ctx context.Context, p *gate.Push) error {
	for _, c := range p.Pending() {
		forced, err := p.Forced(ctx, c)
		if err != nil {
			return err
		}
		err = g.judge(ctx, Update{
			Repo: string(p.Repo), User: string(p.User), Ref: string(c.Target),
			Old: hexOrEmpty(c.Old), New: hexOrEmpty(c.New), Forced: forced,
			view: p.View, old: c.Old, new: c.New,
		})
		if err != nil {
			reason, advice, _ := strings.Cut(err.Error(), "\n")
			c.Refuse(reason, advice)
		}
	}
	return nil
}
