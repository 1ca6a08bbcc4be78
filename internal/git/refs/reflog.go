package refs

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"packd/internal/git/object"
)

// signature is who moved refs, when and why, made fit for one line.
type signature struct {
	name, email, message string
	when                 time.Time
}

func (tx *Transaction) signature() signature {
	name, email, _ := strings.Cut(cmp.Or(tx.Committer, "packd <packd@localhost>"), "<")
	brackets := strings.NewReplacer("<", "", ">", "")
	s := signature{oneLine(brackets.Replace(name)), oneLine(brackets.Replace(email)), oneLine(cmp.Or(tx.Message, "push")), tx.When}
	if s.when.IsZero() {
		s.when = time.Now()
	}
	return s
}

func oneLine(text string) string {
	return strings.Join(strings.FieldsFunc(text, func(r rune) bool { return r <= ' ' }), " ")
}

// logNames lists the refs whose logs record a change: its own, its symrefs', and HEAD's if it is head's target.
func (c change) logNames(head entry) []Name {
	if !c.moves() || c.new.kind == symbolic {
		return nil
	}
	names := slices.Clone(c.via)
	if head.target == c.new.name && !slices.Contains(names, Head) {
		names = append(names, Head)
	}
	if c.new.kind != absent {
		names = append(names, c.new.name)
	}
	return names
}

// log writes the reflogs. The refs have moved by now, so a log that cannot be written fails nothing.
func (s *filesSession) log(changes []change, tx *Transaction) {
	if s.logging == logExisting && !exists(s.commonDir+"/logs") && !exists(s.gitDir+"/logs") {
		return
	}
	who := tx.signature()
	head, _ := readLoose(s.format, s.path(Head), Head)
	for _, c := range changes {
		if c.new.kind == absent {
			s.removeLog(c.new.name)
		}
		line := fmt.Sprintf("%s %s %s <%s> %d %s\t%s\n", c.oldID, c.newID, who.name, who.email,
			who.when.Unix(), who.when.Format("-0700"), who.message)
		for _, name := range c.logNames(head) {
			_ = s.appendLog(name, line)
		}
	}
}

func (f *files) logPath(name Name) string { return f.baseDir(name) + "/logs/" + string(name) }

func (f *files) removeLog(name Name) {
	if f.fs.Remove(f.logPath(name)) == nil {
		f.pruneParents(f.baseDir(name)+"/logs", name)
	}
}

func (f *files) appendLog(name Name, line string) error {
	path, size := f.logPath(name), int64(0)
	info, err := os.Stat(path)
	isNew := err != nil || info.IsDir()
	if !isNew {
		size = info.Size()
	} else if !f.logging.createsLog(name) {
		return nil
	} else if err := f.makeRoomForLog(path); err != nil {
		return err
	}
	file, err := f.fs.Append(path, 0o666)
	if err != nil {
		return err
	}
	if _, err = file.Write([]byte(line)); err != nil {
		_ = file.Truncate(size) // half a line would corrupt the next one too
	} else if isNew {
		err = f.sharing.Apply(path)
	}
	return errors.Join(err, file.Close())
}

func (f *files) makeRoomForLog(path string) error {
	if err := f.removeEmptyTree(path, func(string) error { return fs.ErrExist }); err != nil {
		return err
	}
	return f.makeDirs(filepath.Dir(path))
}

func (f *files) eachReflogID(visit func(object.ID)) (err error) {
	for _, baseDir := range slices.Compact([]string{f.commonDir, f.gitDir}) {
		err = errors.Join(err, walkFiles(baseDir+"/logs", func(path string) error {
			content, err := os.ReadFile(path) // a link that leads to no file is an error
			for line := range bytes.Lines(content) {
				for _, field := range bytes.SplitN(line, []byte(" "), 3) {
					if id, err := f.format.FromHex(field); err == nil {
						visit(id)
					}
				}
			}
			return err
		}))
	}
	return err
}
