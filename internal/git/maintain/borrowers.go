package maintain

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"packd/internal/base/filestamp"
	"packd/internal/base/mapped"
	"packd/internal/git/odb"
	"packd/internal/git/repo"
)

// BorrowersOf returns those of the candidate repositories that have lender among their alternates,
// directly or through one another. It fails if it cannot tell.
func BorrowersOf(lender string, candidates []string) (borrowers []string, err error) {
	wanted, err := os.Stat(filepath.Join(lender, "objects"))
	if filestamp.IsAbsent(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	listed := map[string]bool{} // links may give one several names
	for _, dir := range candidates {
		borrows, err := borrowsFrom(filepath.Join(dir, "objects"), wanted)
		if err != nil {
			return nil, fmt.Errorf("find out what %s borrows: %w", dir, err)
		}
		if !borrows {
			continue
		}
		resolved, err := filepath.EvalSymlinks(dir)
		if err != nil {
			return nil, err
		}
		if !listed[resolved] {
			listed[resolved] = true
			borrowers = append(borrowers, dir)
		}
	}
	return borrowers, nil
}

func borrowsFrom(objects string, wanted fs.FileInfo) (bool, error) {
	if own, err := os.Stat(objects); err == nil && os.SameFile(own, wanted) {
		return false, nil
	}
	lenders, err := odb.Lenders(objects)
	if err != nil {
		return false, err
	}
	for _, lender := range lenders {
		info, err := os.Stat(lender)
		if err != nil || os.SameFile(info, wanted) {
			return err == nil, err
		}
	}
	return false, nil
}

// CheckComplete fails if the repository in dir lacks an object that its refs or reflogs reach.
func CheckComplete(ctx context.Context, dir string) (err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	r, err := repo.Open(dir, repo.Options{})
	if err != nil {
		return err
	}
	defer r.Close()
	s, err := r.Snapshot()
	if err != nil {
		return err
	}
	defer s.Close()
	_, err = storedReachable(ctx, s)
	return err
}

// openBorrowers sorts the objects of each borrower, and adds it to repos.
func (p *pruning) openBorrowers() error {
	if p.Borrowers == nil {
		return nil
	}
	dirs, err := p.Borrowers(p.ctx)
	if err != nil {
		return fmt.Errorf("list the repositories that borrow objects: %w", err)
	}
	for _, dir := range dirs {
		if err := p.openBorrower(dir); err != nil {
			return fmt.Errorf("%s borrows objects: %w", dir, err)
		}
	}
	return nil
}

func (p *pruning) openBorrower(dir string) error {
	borrower, err := repo.Open(dir, repo.Options{FS: p.repo.FS(), Limits: p.repo.Limits()})
	if err != nil {
		return err
	}
	defer borrower.Close()
	s, err := borrower.Snapshot()
	if err != nil {
		return err
	}
	if why := whyUnsafeToPrune(s); why != "" {
		s.Close()
		return errors.New("what it needs is not known, because " + why)
	}
	r, err := findReachable(p.ctx, s)
	if err != nil {
		s.Close()
		return err
	}
	p.repos = append(p.repos, r)
	return nil
}

func (p *pruning) closeBorrowers() {
	for _, r := range p.repos[1:] {
		r.snapshot.Close()
	}
}
