package push

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// alternateTips yields the tips of the repository that owns an alternate object directory.
// They only make a push smaller, so an alternate that cannot be read is skipped.
func (s *service) alternateTips(ctx context.Context, objectDir string, yield func(object.ID)) {
	if filepath.Base(objectDir) != "objects" {
		return
	}
	gitDir := filepath.Dir(objectDir)
	if command, ok := s.view.Config.Get("core.alternaterefscommand"); ok {
		s.tipsFromCommand(ctx, command, gitDir, yield)
		return
	}
	alternate, err := repo.Open(gitDir, repo.Options{GitDefaults: true})
	if err != nil {
		return
	}
	defer alternate.Close()
	view, err := alternate.Snapshot()
	if err != nil {
		return
	}
	defer view.Close()
	list, _ := s.view.Config.Get("core.alternaterefsprefixes")
	prefixes := strings.Fields(list)
	for ref := range view.Refs.All("refs/") {
		matches := func(prefix string) bool { return matchesPrefix(ref.Name, prefix) }
		if ref.ID.Format() == s.view.Format() && (len(prefixes) == 0 || slices.ContainsFunc(prefixes, matches)) {
			yield(ref.ID)
		}
	}
}

func (s *service) tipsFromCommand(ctx context.Context, command, gitDir string, yield func(object.ID)) {
	lister := exec.CommandContext(ctx, "/bin/sh", "-c", command+` "$@"`, command, gitDir)
	lister.Dir, lister.Stderr = s.repo.Dir(), s.opts.Stderr
	lister.Env = slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "GIT_DIR=") })
	output, _ := lister.Output() // the command reports its own errors on stderr
	for line := range bytes.FieldsSeq(output) {
		if id, err := s.view.Format().FromHex(line); err == nil {
			yield(id)
		}
	}
}

// matchesPrefix reports whether a name is the prefix, or lies below it.
func matchesPrefix(name refs.Name, prefix string) bool {
	rest, ok := strings.CutPrefix(string(name), strings.TrimSuffix(prefix, "/"))
	return ok && (rest == "" || rest[0] == '/')
}
