package disk

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"packd/internal/base/filestamp"
	"packd/internal/git/maintain"
	"packd/internal/git/odb"
)

// borrowerSearch finds the repositories that have an alternates file, whatever their names.
type borrowerSearch struct {
	dirs     []string
	all      []string        // every repository that was seen
	followed map[string]bool // the targets of symbolic links
	doubt    error           // why there may be more
}

// findBorrowers lists all that borrow objects from anywhere: live repositories, removed ones, and
// those that packd does not serve. The list holds what could be found even if there is a doubt.
func (l Layout) findBorrowers() (dirs []string, doubt error) {
	search := l.searchBorrowers()
	return search.dirs, search.doubt
}

func (l Layout) searchBorrowers() *borrowerSearch {
	search := &borrowerSearch{followed: map[string]bool{}}
	search.visit(l.Root())
	return search
}

func (b *borrowerSearch) visit(dir string) {
	entries, err := os.ReadDir(dir)
	b.note(err)
	has := func(name string) bool {
		return slices.ContainsFunc(entries, func(entry fs.DirEntry) bool { return entry.Name() == name })
	}
	isRepo := has("HEAD") && has("objects")
	if isRepo {
		b.all = append(b.all, dir)
		_, err := os.Lstat(odb.AlternatesFile(dir + "/objects"))
		if err == nil {
			b.dirs = append(b.dirs, dir)
		}
		b.note(err)
	}
	for _, entry := range entries {
		name := entry.Name()
		switch {
		case name == "lost+found", strings.HasPrefix(name, deletedPrefix), isRepo && slices.Contains(ownDirs, name):
		case entry.IsDir():
			b.visit(dir + "/" + name)
		case entry.Type() == fs.ModeSymlink:
			b.follow(dir + "/" + name)
		}
	}
}

// ownDirs are those of a repository that hold no other.
var ownDirs = []string{"objects", "refs", "logs", "hooks", "info", "lfs", "reftable"}

func (b *borrowerSearch) follow(link string) {
	target, err := filepath.EvalSymlinks(link)
	if err != nil {
		// It may lead to a disk that is not mounted. A link that was removed is known to be broken.
		if filepath.Base(filepath.Dir(link)) != removedName && exists(link) {
			b.doubt = errors.Join(b.doubt, fmt.Errorf("the symbolic link %s cannot be followed: %w", link, err))
		}
		return
	}
	if !b.followed[target] {
		b.followed[target] = true
		b.visit(link)
	}
}

func (b *borrowerSearch) note(err error) {
	if !filestamp.IsAbsent(err) {
		b.doubt = errors.Join(b.doubt, err)
	}
}

// borrowersOf lists the directories of the other repositories that borrow objects from the one in dir.
// It fails on any doubt.
func (l Layout) borrowersOf(ctx context.Context, dir string) ([]string, error) {
	search := l.searchBorrowers()
	if search.doubt != nil {
		return nil, search.doubt
	}
	if err := checkNotShared(dir, search.all); err != nil {
		return nil, err
	}
	borrowers, err := maintain.BorrowersOf(dir, search.dirs)
	if err != nil {
		return nil, err
	}
	for _, other := range search.dirs {
		if !hasLostLender(other) {
			continue
		}
		// Its lender may be this one, moved by hand.
		if err := maintain.CheckComplete(ctx, other); err != nil {
			return nil, fmt.Errorf("%s names a lender that cannot be found, and may have moved here: %w", odb.AlternatesFile(other+"/objects"), err)
		}
	}
	return borrowers, nil
}

// checkNotShared fails if a symbolic link gives another repository the same packs as the one in dir.
func checkNotShared(dir string, all []string) error {
	packs, err := os.Stat(dir + "/objects/pack")
	if err != nil {
		return err
	}
	for _, other := range all {
		theirs, err := os.Stat(other + "/objects/pack")
		if err == nil && os.SameFile(packs, theirs) && !sameFile(os.Stat, dir, other) {
			return fmt.Errorf("%s has the same objects, through a symbolic link: use objects/info/alternates instead", other)
		}
	}
	return nil
}

func hasLostLender(dir string) bool {
	_, lenders, _ := odb.ReadAlternates(dir + "/objects") // BorrowersOf has read it
	return slices.ContainsFunc(lenders, func(lender odb.Alternate) bool {
		_, err := os.Stat(lender.Dir)
		return err != nil
	})
}
