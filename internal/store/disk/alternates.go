package disk

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"packd/internal/base/durable"
	"packd/internal/base/filestamp"
	"packd/internal/git/maintain"
	"packd/internal/git/odb"
)

// relinkMark begins an alternates file that names its lenders both as they are before a move and as
// they are after it. Git and packd pass over the lines that lead nowhere.
const relinkMark = "# packd: a repository is being moved\n"

// moveRelinking moves a repository so that, at every moment, it finds its lenders and its borrowers find it.
func (s *Store) moveRelinking(ctx context.Context, from, to string) error {
	dirs, _ := s.findBorrowers() // one that is out of reach must not keep every repository in place
	var err error
	for _, dir := range dirs {
		if err = s.addMovedAlternates(dir, from, to); err != nil {
			err = fmt.Errorf("update the alternates of %s: %w", dir, err)
			break
		}
	}
	if err == nil {
		err = s.move(from, to)
	}
	if err := s.finishRelinking(ctx); err != nil {
		s.log.Warn("an alternates file still names a repository's former place", "error", err)
	}
	return err
}

func (s *Store) addMovedAlternates(dir, from, to string) error {
	objects := dir + "/objects"
	content, lines, err := odb.ReadAlternates(objects)
	if err != nil || len(lines) == 0 {
		return err
	}
	// A line is relative to the real directory. Moving a symbolic link leaves that where it is.
	base, err := filepath.EvalSymlinks(objects)
	if err != nil {
		return err
	}
	realFrom, realTo := realParent(from), realParent(to)
	if rest, inside := strings.CutPrefix(base, realFrom+"/"); inside {
		base = realTo + "/" + rest
	}
	var added, broken string
	for _, line := range lines {
		lender, err := filepath.EvalSymlinks(line.Dir)
		switch {
		case err != nil:
			broken = line.Text
			continue
		case sameFile(os.Stat, lender, from+"/objects") && line.Relative:
			lender = realTo + "/objects"
		case sameFile(os.Stat, lender, from+"/objects"):
			lender = to + "/objects"
		case !sameFile(os.Stat, dir, from) || !line.Relative:
			continue
		}
		if line.Relative {
			if lender, err = filepath.Rel(base, lender); err != nil {
				return err
			}
		}
		if text := odb.AlternateLine(lender); text != line.Text {
			added += text + "\n"
		}
	}
	if added == "" {
		return nil
	}
	if broken != "" && !strings.HasPrefix(content, relinkMark) { // finishRelinking would drop that line
		return fmt.Errorf("it names %s, which cannot be found: mend or delete that line first", broken)
	}
	return s.writeAlternates(objects, relinkMark+added+strings.TrimPrefix(content, relinkMark))
}

// realParent resolves the symbolic links in the part of a path's directory that exists.
func realParent(path string) string {
	parent := filepath.Dir(path)
	real, err := filepath.EvalSymlinks(parent)
	if err != nil && parent != path {
		real = realParent(parent)
	}
	return filepath.Join(real, filepath.Base(path))
}

// finishRelinking drops the lines that a move, finished or not, has left leading nowhere. It needs the lock.
func (s *Store) finishRelinking(context.Context) error {
	dirs, _ := s.findBorrowers() // those that were marked were found
	var failures error
	for _, dir := range dirs {
		content, lines, _ := odb.ReadAlternates(dir + "/objects") // one that cannot be read was not marked
		content, marked := strings.CutPrefix(content, relinkMark)
		if !marked {
			continue
		}
		dead := map[string]bool{}
		for _, line := range lines {
			_, err := os.Stat(line.Dir)
			dead[line.Text] = filestamp.IsAbsent(err)
		}
		kept := ""
		for line := range strings.Lines(content) {
			if !dead[strings.TrimRight(line, "\r\n")] {
				kept += line
			}
		}
		failures = errors.Join(failures, s.writeAlternates(dir+"/objects", kept))
	}
	return failures
}

func (s *Store) writeAlternates(objects, content string) error {
	return durable.Replace(s.fs, odb.AlternatesFile(objects), []byte(content), 0o666)
}

// dissociateBorrowers gives each repository that borrows from a lender files of its own. It needs the lock.
func (s *Store) dissociateBorrowers(lender string) error {
	dirs, _ := s.findBorrowers() // one that is out of reach must not keep every repository in place
	for _, dir := range dirs {
		// Each is asked in its turn, since one that borrowed through another no longer does.
		borrowers, err := maintain.BorrowersOf(lender, []string{dir})
		if err != nil {
			return err
		}
		if len(borrowers) == 0 {
			continue
		}
		if err := s.dissociate(dir + "/objects"); err != nil {
			return fmt.Errorf("give %s the objects that it borrows: %w", dir, err)
		}
	}
	return nil
}

func (s *Store) dissociate(objects string) error {
	changed := map[string]bool{objects: true}
	lenders, err := odb.Lenders(objects)
	if err != nil {
		return err
	}
	err = odb.CopyFiles(lenders, objects, func(from, to string) error {
		switch filepath.Ext(from) {
		case ".keep", ".bitmap": // these speak for the lender alone
			return nil
		case ".idx": // which makes the pack visible, so the pack must outlast any crash that it does
			if err := s.fs.SyncDir(filepath.Dir(to)); err != nil {
				return err
			}
		}
		changed[filepath.Dir(to)] = true
		return durable.LinkOrCopy(s.fs, from, to)
	})
	if err != nil {
		return err
	}
	for dir := range changed {
		if err := s.fs.SyncDir(dir); err != nil {
			return err
		}
	}
	if err := s.fs.Remove(odb.AlternatesFile(objects)); err != nil {
		return err
	}
	return s.fs.SyncDir(filepath.Dir(odb.AlternatesFile(objects)))
}
