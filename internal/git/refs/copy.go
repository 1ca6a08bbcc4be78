package refs

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
)

// CopyTo writes the refs as they are at one moment into the new Git directory gitDir, without syncing.
// Loose refs that are broken are left out.
func (s *Store) CopyTo(gitDir string) error {
	if err := s.backend.copyTo(gitDir); err != nil {
		return fmt.Errorf("copy the refs to %s: %w", gitDir, err)
	}
	return nil
}

// IsStorage reports whether an entry of a Git directory stores refs, so that CopyTo covers it.
func IsStorage(name string) bool {
	return slices.Contains([]string{string(Head), "refs", packedRefs, "reftable", slotsDir}, name)
}

func writeCopy(path string, content []byte) error {
	return errors.Join(os.MkdirAll(filepath.Dir(path), 0o777), os.WriteFile(path, content, 0o666))
}

func (f *files) copyTo(gitDir string) error {
	all, _, err := f.load()
	if err != nil {
		return err
	}
	packed := tableBuilder{format: f.format}
	for e := range all.scan("") {
		if e.kind == symbolic || e.hasID() && !packable(e) {
			err = errors.Join(err, writeCopy(gitDir+"/"+string(e.name), encodeLoose(e)))
		} else if !e.id.IsZero() {
			packed.add(e)
		}
	}
	return errors.Join(err, os.MkdirAll(gitDir+"/refs/heads", 0o777), os.MkdirAll(gitDir+"/refs/tags", 0o777),
		writeCopy(gitDir+"/"+packedRefs, encodePacked(packed.table())))
}

func (t *tables) copyTo(gitDir string) error {
	err := t.shared.read(func(state *stackState) error { return t.copyStack(state, gitDir+"/reftable") })
	// These two keep older Gits from taking the directory for something else.
	return errors.Join(err, writeCopy(gitDir+"/HEAD", []byte("ref: refs/heads/.invalid\n")), writeCopy(gitDir+"/refs/heads", nil))
}

// copyStack reads the newest tables first, since they are the first to be merged away.
func (t *tables) copyStack(state *stackState, dir string) error {
	contents, list := map[string][]byte{}, ""
	for _, file := range slices.Backward(state.files) {
		content, err := os.ReadFile(t.shared.dir + "/" + file.name)
		if err != nil {
			return err
		}
		contents[file.name] = content
		list = file.name + "\n" + list
	}
	contents["tables.list"] = []byte(list)
	for name, content := range contents {
		if err := writeCopy(dir+"/"+name, content); err != nil {
			return err
		}
	}
	return nil
}
