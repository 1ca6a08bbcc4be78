package web

import (
	"bytes"
	"cmp"
	"fmt"
	"path"
	"slices"
	"strings"
	"time"

	"packd/internal/base/display"
	"packd/internal/base/limits"
	"packd/internal/front/web/render"
	"packd/internal/git/object"
	"packd/internal/git/treediff"
)

const (
	maxMessage      = 64 << 10
	maxParentsShown = 64
	maxChangedFiles = 300
	maxDiffedFile   = 512 * limits.KiB // on either side
	maxDiffedTotal  = 8 * limits.MiB
	maxFileRows     = 2000
	maxPageRows     = 10_000
)

// commitSummary is a commit in a list.
type commitSummary struct {
	ID                   object.ID
	URL, Subject, Author string
	When                 time.Time
}

func (req *repoRequest) summarizeCommit(id object.ID, c *object.Commit) commitSummary {
	return commitSummary{id, req.links.commit(id), subject(c), label(c.Author.Name()), c.Committer.When()}
}

func splitMessage(c *object.Commit) (first, rest []byte) {
	first, rest, _ = bytes.Cut(bytes.TrimSpace(c.Message), []byte("\n"))
	return bytes.TrimSpace(first), bytes.TrimLeft(rest, "\r\n")
}

func subject(c *object.Commit) string {
	first, _ := splitMessage(c)
	return cmp.Or(label(string(first[:min(len(first), maxLabel+1)])), "(no message)")
}

type commitPage struct {
	commitSummary
	Message, Email, Committer string
	Browse, Notice            string
	Parents                   []Link
	Files                     []changedFile
	Added, Removed            int
}

type changedFile struct {
	Path, URL, Status string
	render.Diff
	Instead, Notice string
}

func (req *repoRequest) commit(rev string) error {
	if rev == "" {
		rev = req.defaultRevision()
	}
	p, err := req.findCommit(rev)
	if err != nil {
		return req.offerChoices(err, rev, func(at links) string { return at.inside("commit", "") })
	}
	at := req.links.at(p.id.String())
	_, body := splitMessage(p.commit)
	page := commitPage{
		commitSummary: req.summarizeCommit(p.id, p.commit), Email: label(p.commit.Author.Email()), Browse: at.tree(""),
		Message: display.SafeLines(strings.ReplaceAll(display.Shorten(string(body), maxMessage), "\r\n", "\n")),
	}
	if name := label(p.commit.Committer.Name()); name != page.Author {
		page.Committer = name
	}
	node, err := req.view.Node(p.id) // which knows where a shallow repository ends
	if err != nil {
		return err
	}
	for _, parent := range node.Parents[:min(len(node.Parents), maxParentsShown)] {
		page.Parents = append(page.Parents, Link{short(parent), req.links.commit(parent)})
	}
	changes, err := req.changes(node.Parents, node.Tree)
	if err != nil {
		return err
	}
	if len(changes) > maxChangedFiles {
		changes = changes[:maxChangedFiles]
		page.Notice = fmt.Sprintf("This commit changes more files. Only the first %d are shown and counted.", maxChangedFiles)
	}
	d := differ{repoRequest: req, at: at, highlighter: render.NewHighlighter(), bytes: maxDiffedTotal, rows: maxPageRows}
	if err := d.addFiles(&page, changes); err != nil {
		return err
	}
	return req.render("commit", page.Subject, page)
}

// changes compares a tree with the first parent's, and stops one past what a page shows.
func (req *repoRequest) changes(parents []object.ID, tree object.ID) (changes []treediff.Change, err error) {
	var before object.ID
	if len(parents) > 0 {
		parent, err := req.view.Node(parents[0])
		if err != nil {
			return nil, err
		}
		before = parent.Tree
	}
	for change, err := range treediff.New(req.view, req.Host.Limits).Trees(req.ctx, before, tree) {
		changes = append(changes, change)
		if err != nil || len(changes) > maxChangedFiles {
			return changes, err
		}
	}
	return changes, nil
}

// differ makes the diffs of one page, until its budget of bytes or rows is spent.
type differ struct {
	*repoRequest
	at          links
	highlighter *render.Highlighter
	bytes       limits.Bytes
	rows        int
}

func (d *differ) addFiles(page *commitPage, changes []treediff.Change) error {
	changes, renamedFrom := pairRenames(changes)
	for _, change := range changes {
		file := changedFile{Path: label(change.Path), Status: status(change)}
		if change.New.IsBlob() {
			file.URL = d.at.tree(change.Path)
		}
		if from, moved := renamedFrom[change.Path]; moved {
			file.Status = "renamed"
			file.Instead = "Renamed from " + label(from) + ", with no change."
		} else if err := d.compare(&file, change); err != nil {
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

func (d *differ) compare(file *changedFile, change treediff.Change) error {
	if d.rows <= 0 || d.bytes <= 0 {
		file.Notice = "Not shown or counted, because the commit is too large."
		return nil
	}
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
		file.Diff = d.highlighter.Diff(path.Base(change.Path), before.data, after.data, min(d.rows, maxFileRows))
		d.rows -= len(file.Lines)
		if file.Cut {
			file.Notice = "This diff is too long to show whole, and is cut after " + count(len(file.Lines), "line") + "."
		}
	}
	return nil
}

func (d *differ) side(file treediff.File) (excerpt, error) {
	switch {
	case !file.Exists():
		return excerpt{}, nil
	case !file.IsBlob():
		return excerpt{data: []byte("Submodule commit " + file.ID.String() + "\n")}, nil
	}
	content, err := d.readExcerpt(file.ID, maxDiffedFile)
	d.bytes -= limits.Bytes(len(content.data))
	return content, err
}
