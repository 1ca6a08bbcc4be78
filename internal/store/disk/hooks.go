package disk

import (
	"context"

	"packd/internal/base/ident"
	"packd/internal/gates/hooks"
	"packd/internal/git/gitconfig"
	"packd/internal/store"
)

// OwnHooks implements store.Store. It needs no database, and writes nothing.
func (l Layout) OwnHooks(ctx context.Context) (all []store.RepoHooks, err error) {
	paths, err := l.Paths()
	if err != nil {
		return nil, err
	}
	for _, path := range paths {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if found := l.hooksOf(path); len(found.Hooks) > 0 {
			all = append(all, found)
		}
	}
	return all, nil
}

// hooksOf finds none in a repository whose config cannot be read, since that takes no push.
func (l Layout) hooksOf(path ident.Repo) store.RepoHooks {
	dir := l.Dir(path)
	config, err := gitconfig.Load(dir, dir, false)
	if err != nil {
		return store.RepoHooks{}
	}
	return store.RepoHooks{Path: path, Hooks: hooks.ReadOwn(dir, config), CopiedIn: len(idsIn(config)) == 0}
}

func (s *Store) warnOfCopiedHooks(path ident.Repo) {
	for _, text := range hooks.Warnings(s.hooksOf(path).Hooks, true) {
		s.log.Warn(hooks.ForeignWarning, "repo", path, "detail", text)
	}
}
