package web

import (
	"cmp"
	"errors"
	"fmt"

	"packd/internal/base/datequeue"
	"packd/internal/git/object"
	"packd/internal/git/reach"
	"packd/internal/git/treediff"
)

const (
	commitsPerPage = 50
	maxScanned     = 50_000 // commits that one page may look at
)

type logPage struct {
	Location location
	Days     []logDay
	Notice   string
	Pager    pager
}

type logDay struct {
	Date    string
	Commits []commitSummary
}

func (req *repoRequest) log(argument string) error {
	if argument == "" && req.defaultRevision() == "" {
		return req.empty()
	}
	p, err := req.locate(argument, links.log)
	if err != nil {
		return err
	}
	page := logPage{Location: req.location(p, links.log), Pager: req.newPager(commitsPerPage)}
	walk := historyWalk{repoRequest: req, path: p.path, seen: map[object.ID]bool{}}
	if err := walk.enqueue(p.id); err != nil {
		return err
	}
	for index := 0; walk.queue.Len() > 0 && page.Pager.Next == ""; {
		if len(walk.seen) > maxScanned {
			page.Notice = fmt.Sprintf("The search ended after %d commits. Clone the repository to go further back.", maxScanned)
			break
		}
		id, shown, err := walk.step()
		if err == nil && shown && page.Pager.take(req.request, index) {
			err = req.addCommit(&page, id)
		}
		if err = cmp.Or(err, req.ctx.Err()); err != nil {
			return err
		} else if shown {
			index++
		}
	}
	return req.render("log", "History", page)
}

func (req *repoRequest) addCommit(page *logPage, id object.ID) error {
	commit, err := object.ReadCommit(req.view, id)
	if err != nil {
		return err
	}
	if date := commit.Committer.When().UTC().Format("2 January 2006"); len(page.Days) == 0 || page.Days[len(page.Days)-1].Date != date {
		page.Days = append(page.Days, logDay{Date: date})
	}
	day := &page.Days[len(page.Days)-1]
	day.Commits = append(day.Commits, req.summarizeCommit(id, commit))
	return nil
}

// historyWalk visits commits newest first. Given a path, it simplifies history as git log does.
type historyWalk struct {
	*repoRequest
	path  string
	queue datequeue.Queue[queuedCommit]
	seen  map[object.ID]bool
}

type queuedCommit struct {
	id object.ID
	reach.Node
}

func (w *historyWalk) enqueue(ids ...object.ID) error {
	for _, id := range ids {
		if w.seen[id] {
			continue
		}
		node, err := w.view.Node(id)
		if err != nil {
			return err
		}
		w.seen[id] = true
		w.queue.Push(queuedCommit{id, node}, node.Time)
	}
	return nil
}

// step takes the next commit, and says whether it belongs in the log.
func (w *historyWalk) step() (id object.ID, shown bool, err error) {
	next := w.queue.Pop()
	if w.path == "" {
		return next.id, true, w.enqueue(next.Parents...)
	}
	own, err := w.fileAt(next.id)
	if err != nil {
		return next.id, false, err
	}
	for _, parent := range next.Parents {
		if theirs, err := w.fileAt(parent); err != nil || theirs == own {
			return next.id, false, cmp.Or(err, w.enqueue(parent))
		}
	}
	return next.id, own.Exists() || len(next.Parents) > 0, w.enqueue(next.Parents...)
}

func (w *historyWalk) fileAt(commit object.ID) (treediff.File, error) {
	node, err := w.view.Node(commit)
	if err != nil {
		return treediff.File{}, err
	}
	entry, err := object.Lookup(w.view, node.Tree, w.path)
	if errors.Is(err, object.ErrNoEntry) {
		return treediff.File{}, nil
	}
	return treediff.File{Mode: entry.Mode, ID: entry.ID}, err
}
