package web

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"path"
	"slices"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/front/web/render"
	"packd/internal/git/treediff"
)

// differ makes the diffs of one page, until its budget of bytes or rows is spent.
type differ struct {
	*repoRequest
	at       links
	renderer *render.Page
	content  *throttle.Reservation // for the two versions of one file
	bytes    limits.Bytes
	rows     int
}

func (d *differ) addFiles(page *commitPage, changes []treediff.Change) error {
	changes, renamedFrom := pairRenames(changes)
	for _, change := range changes {
		file := changedFile{Path: label(change.Path), Status: status(change)}
		if change.New.IsBlob() {
			file.URL = d.listedLink(d.at.tree, change.Path)
		}
		if from, moved := renamedFrom[change.Path]; moved {
			file.Status = "renamed"
			file.Instead = "Renamed from " + label(from) + ", with no change."
		} else if err := d.compare(&file, change); render.IsTooLarge(err) {
			file.Diff, file.Notice = render.Diff{}, notCompared
		} else if err != nil {
			return err
		}
		page.Files = append(page.Files, file)
		page.Added += file.Added
		page.Removed += file.Removed
	}
	return nil
}

// pairRenames drops each deletion of a file that is added unchanged at another path, and maps the new paths to the old.
func pairRenames(changes []treediff.Change) (kept []treediff.Change, renamedFrom map[string]string) {
	renamedFrom = map[string]string{}
	for _, change := range changes {
		to := slices.IndexFunc(changes, func(other treediff.Change) bool {
			return !change.New.Exists() && !other.Old.Exists() && other.New == change.Old && renamedFrom[other.Path] == ""
		})
		if to < 0 {
			kept = append(kept, change)
		} else {
			renamedFrom[changes[to].Path] = change.Path
		}
	}
	return kept, renamedFrom
}

func status(change treediff.Change) string {
	switch {
	case !change.Old.Exists():
		return "added"
	case !change.New.Exists():
		return "deleted"
	case change.Old.Mode != change.New.Mode:
		return fmt.Sprintf("mode %o → %o", change.Old.Mode, change.New.Mode)
	}
	return ""
}

const notCompared = "Not shown or counted, because the commit is too large."

func (d *differ) compare(file *changedFile, change treediff.Change) error {
	if d.rows <= 0 || d.bytes <= 0 || d.renderer.Full() || d.objects.Work() > maxWork {
		file.Notice = notCompared
		return nil
	}
	defer d.content.Release()
	before, err := d.side(change.Old)
	after, laterErr := d.side(change.New)
	switch err = cmp.Or(err, laterErr, d.ctx.Err()); {
	case err != nil:
		return err
	case render.IsBinary(before.data) || render.IsBinary(after.data):
		file.Instead = fmt.Sprintf("Binary file: %s before, %s after.", before.size, after.size)
	case before.cut() || after.cut():
		file.Notice = fmt.Sprintf("Not compared, because the file is larger than %s.", maxDiffedFile)
	case bytes.Equal(before.data, after.data):
		file.Instead = "No lines changed."
	default:
		return d.addDiff(file, path.Base(change.Path), before.data, after.data)
	}
	return nil
}

func (d *differ) addDiff(file *changedFile, name string, before, after []byte) (err error) {
	file.Diff, err = d.renderer.Diff(name, before, after, min(d.rows, maxFileRows))
	if errors.Is(err, render.ErrTooManyLines) {
		file.Notice = fmt.Sprintf("Not compared, because the two versions have more than %d lines.", render.MaxDiffLines)
		return nil
	}
	d.rows -= len(file.Lines)
	if file.Cut {
		file.Notice = "This diff is too long to show whole, and is cut after " + count(len(file.Lines), "line") + "."
	}
	return err
}

func (d *differ) side(file treediff.File) (excerpt, error) {
	switch {
	case !file.Exists():
		return excerpt{}, nil
	case !file.IsBlob():
		return excerpt{data: []byte("Submodule commit " + file.ID.String() + "\n")}, nil
	}
	const copies = 2 // as bytes and as text
	_, size, err := d.view.Stat(file.ID)
	if err != nil {
		return excerpt{}, err
	}
	if err := d.content.Add(d.ctx, copies*min(limits.Bytes(size), maxDiffedFile)); err != nil {
		return excerpt{}, err
	}
	content, err := d.readExcerpt(file.ID, maxDiffedFile)
	d.bytes -= limits.Bytes(len(content.data))
	return content, err
}
