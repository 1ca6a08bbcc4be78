package repo

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"packd/internal/base/durable"
	"packd/internal/git/pack"
)

// The file of removed packs has a line for each, the newest last. It is never synced, since no repack
// that has listed those packs outlives a power cut.
const (
	removedFile = "packd-removed-packs"
	maxRemoved  = 1024
	// A line is the end of the name, to keep the file small. A false match costs only a copy.
	removedDigits = 8
)

func (r *Repo) removedPath() string { return filepath.Join(r.commonDir, removedFile) }

func removedLine(stem string) []byte { return []byte(stem[len(stem)-removedDigits:] + "\n") }

// RecordRemoval keeps the names of packs that are about to be removed from being used again soon.
// The caller holds the maintenance lock.
func (r *Repo) RecordRemoval(packs []*pack.File) error {
	content, _ := os.ReadFile(r.removedPath()) // one that cannot be read is begun anew
	for _, p := range packs {
		content = append(content, removedLine(p.Stem())...)
	}
	excess := max(0, len(content)-maxRemoved*(removedDigits+1))
	if err := r.replaceCache(r.removedPath(), content[excess:]); err != nil {
		return fmt.Errorf("record the names of removed packs: %w", err)
	}
	return nil
}

func (r *Repo) removedLately(stem string) bool {
	content, _ := os.ReadFile(r.removedPath()) // a precaution must not fail a push
	return bytes.Contains(content, removedLine(stem))
}

// replaceCache writes the file in a workspace first, so that what a crash leaves is cleaned up.
func (r *Repo) replaceCache(path string, content []byte) error {
	stage, err := r.NewWorkspace()
	if err != nil {
		return err
	}
	defer stage.Close()
	temp := durable.TempName(stage.Dir(), "tmp_")
	file, err := r.options.FS.Create(temp, 0o666)
	if err != nil {
		return err
	}
	_, err = file.Write(content)
	if err = errors.Join(err, file.Close(), r.sharing.Apply(temp)); err != nil {
		return err
	}
	return r.options.FS.Rename(temp, path)
}
