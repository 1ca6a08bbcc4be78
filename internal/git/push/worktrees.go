package push

import (
	"os"
	"path/filepath"

	"packd/internal/git/refs"
)

// checkedOutBranches returns the branches that the repository's work trees are on.
func (s *service) checkedOutBranches() (map[refs.Name]bool, error) {
	common := s.repo.CommonDir()
	var gitDirs []string
	if !s.bare {
		gitDirs = append(gitDirs, common)
	}
	linked, _ := os.ReadDir(filepath.Join(common, "worktrees")) // most repositories have none
	for _, entry := range linked {
		gitDir := filepath.Join(common, "worktrees", entry.Name())
		if _, err := os.Stat(filepath.Join(gitDir, "HEAD")); err == nil {
			gitDirs = append(gitDirs, gitDir)
		}
	}
	branches := map[refs.Name]bool{}
	for _, gitDir := range gitDirs {
		view, err := s.refsOf(gitDir)
		if err != nil {
			return nil, err
		}
		if head, ok := view.Resolve(refs.Head); ok && head.Target != "" {
			branches[head.Target] = true
		}
	}
	return branches, nil
}

func (s *service) refsOf(gitDir string) (*refs.Snapshot, error) {
	if gitDir == s.repo.Dir() {
		return s.view.Refs, nil
	}
	store, err := refs.Open(refs.Options{GitDir: gitDir, CommonDir: s.repo.CommonDir(), Format: s.view.Format(), Config: s.view.Config})
	if err != nil {
		return nil, err
	}
	return store.Snapshot()
}
