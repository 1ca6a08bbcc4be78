package web

import (
	"bytes"
	"cmp"
	"fmt"
	"strings"
	"time"

	"packd/internal/base/display"
	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/front/web/render"
	"packd/internal/git/object"
	"packd/internal/git/treediff"
)

const (
	maxMessage      = 64 << 10
	messageCopies   = 12 // escaped, in the template
	maxParentsShown = 64
	maxChangedFiles = 300
	maxDiffedFile   = 512 * limits.KiB // on either side
	maxDiffedTotal  = 8 * limits.MiB
	maxFileRows     = 2000
	maxPageRows     = 10_000

	// These bound the comparison of a commit's trees, as the limits of the same names do.
	maxComparedPaths = 9000
	maxComparedTree  = 2 * limits.MiB

	summaryMemory = 4 * limits.KiB // of a commit, ref or changed file in a list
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

// listCommit reads a commit for a list, unless the page has read too much already.
func (req *repoRequest) listCommit(id object.ID) (commitSummary, error) {
	if req.objects.Work() > maxWork {
		node, err := req.view.Node(id)
		return commitSummary{ID: id, URL: req.links.commit(id), Subject: short(id), When: time.Unix(node.Time, 0).UTC()}, err
	}
	commit, err := req.objects.Commit(id)
	if err != nil {
		return commitSummary{}, err
	}
	return req.summarizeCommit(id, commit), nil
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
	if render.IsTooLarge(err) {
		page.Notice = "This commit's directories are too large to compare whole, so it may change more files."
	} else if err != nil {
		return err
	}
	if err := req.reserve(listMemory(changes) + messageCopies*limits.Bytes(len(page.Message))); err != nil {
		return err
	}
	if len(changes) > maxChangedFiles {
		changes = changes[:maxChangedFiles]
		page.Notice = fmt.Sprintf("This commit changes more files. Only the first %d are shown and counted.", maxChangedFiles)
	}
	d := differ{repoRequest: req, at: at, renderer: render.NewPage(req.ctx), content: throttle.NewReservation(req.ctx), bytes: maxDiffedTotal, rows: maxPageRows}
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
	bounds := req.Host.Limits
	bounds.TreePaths = min(bounds.TreePaths, maxComparedPaths)
	bounds.MetadataSize = min(bounds.MetadataSize, maxComparedTree)
	for change, err := range treediff.New(req.view, bounds).Trees(req.ctx, before, tree) {
		if err != nil {
			return changes, err
		}
		changes = append(changes, change)
		if len(changes) > maxChangedFiles {
			break
		}
	}
	return changes, nil
}

// listMemory is for the changes, and their labels and links.
func listMemory(changes []treediff.Change) limits.Bytes {
	var paths limits.Bytes
	for _, change := range changes {
		paths += limits.Bytes(len(change.Path))
	}
	return paths + min(3*paths, maxLinkBytes) + summaryMemory*limits.Bytes(len(changes))
}
