package importer

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/git/refs"
	"packd/internal/git/repo"
)

// maxDescription bounds a description, which is read whole.
const maxDescription = limits.MiB

// defaultBranch is the branch that the source's HEAD names. For a detached HEAD it is the likeliest
// one, so that a clone has something to check out. It is empty if there is none.
func (s *Source) defaultBranch() refs.Name {
	head, _ := s.view.Refs.Resolve(refs.Head)
	if head.Target != "" {
		return head.Target
	}
	scope := refs.NewScope(s.view.Config, "uploadpack", "")
	var branches, atHead []refs.Name
	for ref := range s.view.Refs.All("refs/heads/") {
		if !scope.Visible(ref.Name) {
			continue
		}
		branches = append(branches, ref.Name)
		if ref.ID == head.ID {
			atHead = append(atHead, ref.Name)
		}
	}
	origin, _ := s.view.Refs.Resolve("refs/remotes/origin/HEAD")
	ofOrigin := "refs/heads/" + refs.Name(strings.TrimPrefix(string(origin.Target), "refs/remotes/origin/"))
	for _, name := range slices.Concat([]refs.Name{ofOrigin, "refs/heads/main", "refs/heads/master"}, atHead, branches) {
		if slices.Contains(branches, name) {
			return name
		}
	}
	return ""
}

// copyDescription follows no link, since the pages would then show whatever file that names.
func (s *Source) copyDescription(target *repo.Repo, warn func(string)) error {
	path := filepath.Join(s.repo.CommonDir(), "description")
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if !info.Mode().IsRegular() || limits.Bytes(info.Size()) > maxDescription {
		warn(fmt.Sprintf("the description was left behind: %s is not a plain file of at most %s", path, maxDescription))
		return nil
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	return durable.Replace(target.FS(), filepath.Join(target.Dir(), "description"), text, 0o666)
}

// copyHiddenRefs copies the source's hideRefs settings, and no other part of its configuration.
func (s *Source) copyHiddenRefs(target *repo.Repo) error {
	var lines strings.Builder
	quote := strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)
	for _, entry := range s.view.Config.Entries() {
		if section, subsection, name := entry.Split(); name == "hiderefs" && subsection == "" {
			fmt.Fprintf(&lines, "[%s]\n\thideRefs = \"%s\"\n", section, quote.Replace(entry.Value))
		}
	}
	if lines.Len() == 0 {
		return nil
	}
	file, err := target.FS().Append(filepath.Join(target.Dir(), "config"), 0o666)
	if err != nil {
		return err
	}
	_, err = io.WriteString(file, lines.String())
	return errors.Join(err, file.Sync(), file.Close())
}
