package config

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"packd/internal/base/textfile"
)

// Source says where the configuration is.
type Source struct {
	Path     string
	Optional bool // a missing file means the defaults
}

// Locate returns the named file, or else the data directory's own, which need not exist.
func Locate(dataDir, named string) Source {
	if named != "" {
		return Source{Path: named}
	}
	return Source{Path: filepath.Join(dataDir, FileName), Optional: true}
}

// content is a file's text at one moment.
type content struct {
	text   []byte
	exists bool
}

func (c content) isBlank() bool { return len(bytes.TrimSpace(c.text)) == 0 }

// read takes a link that leads nowhere for an error, since somebody meant it to hold the rules.
func (s Source) read() (content, error) {
	text, err := textfile.Read(s.Path)
	if !errors.Is(err, fs.ErrNotExist) {
		return content{text: text, exists: true}, err
	}
	if target, notLink := os.Readlink(s.Path); notLink == nil {
		return content{}, fmt.Errorf("%s is a link to %s, which does not exist", s.Path, target)
	}
	if s.Optional {
		return content{}, nil
	}
	return content{}, err
}

const (
	settleTime  = 200 * time.Millisecond
	settleTries = 10
)

// readSettled reads until the file is the same before and after a pause. The first half of a file
// that is being written is often valid, and lacks rules.
func (s Source) readSettled(pause func()) (content, error) {
	before, _ := s.read() // an editor may be replacing the file; an error that lasts is returned below
	for range settleTries {
		pause()
		after, err := s.read()
		if err != nil || bytes.Equal(before.text, after.text) {
			return after, err
		}
		before = after
	}
	return content{}, fmt.Errorf("%s is still being written: reload when it is complete", s.Path)
}

// checkReplaces refuses what a deleted file, or one whose writing has only begun, looks like.
func (c content) checkReplaces(old content, path string) error {
	const advice = "to go back to the defaults, leave only a comment in it"
	switch {
	case old.exists && !c.exists:
		return fmt.Errorf("%s is missing; %s", path, advice)
	case !old.isBlank() && c.isBlank():
		return fmt.Errorf("%s is empty; %s", path, advice)
	}
	return nil
}
