package maintain

import (
	"os"
	"path/filepath"
	"slices"

	"packd/internal/git/odb"
)

// BorrowersOf returns those of the candidate repositories that have lender among their alternates,
// directly or through one another.
func BorrowersOf(lender string, candidates []string) []string {
	wanted, err := os.Stat(filepath.Join(lender, "objects"))
	if err != nil {
		return nil
	}
	return slices.DeleteFunc(candidates, func(dir string) bool {
		return dir == lender || !slices.ContainsFunc(odb.Lenders(filepath.Join(dir, "objects")), func(objects string) bool {
			info, err := os.Stat(objects)
			return err == nil && os.SameFile(info, wanted)
		})
	})
}
