package web

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"packd/internal/base/datequeue"
	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/reach"
	"packd/internal/git/treediff"
)

const (
	commitsPerPage = 50
	maxScanned     = 50_000 // commits that one page may look at
	maxQueued      = 10_000 // lines of history at once
	maxRemembered  = 4096   // trees in which the path has been looked up
)

var errSearchEnded = errors.New("the page has searched enough history")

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
	page := logPage{Pager: req.newPager(commitsPerPage)}
	if page.Location, err = req.location(p, links.log); err != nil {
		return err
	}
	walk := historyWalk{
		repoRequest: req, memory: throttle.NewReservation(req.ctx), seen: object.IDSet{}, found: map[treeAtDepth]treediff.File{},
		parts: strings.FieldsFunc(p.path, func(c rune) bool { return c == '/' }),
	}
	err = walk.list(&page, p.id)
	if errors.Is(err, errSearchEnded) {
		page.Notice = fmt.Sprintf("The search ended after %d commits. Clone the repository to go further back.", len(walk.seen))
		if !walk.resume.IsZero() && walk.resume != p.id {
			page.Notice = fmt.Sprintf("The search paused after %d commits, and goes on from the next page.", len(walk.seen))
			page.Pager.Next = req.links.at(walk.resume.String()).log(p.path)
		}
	} else if err != nil {
		return err
	}
	return req.render("log", "History", page)
}

func (w *historyWalk) list(page *logPage, tip object.ID) error {
	if err := w.enqueue(tip); err != nil {
		return err
	}
	for index := 0; w.queue.Len() > 0 && page.Pager.Next == ""; {
		next := w.queue.Pop()
		w.resume = object.ID{}
		if w.queue.Len() == 0 && index >= page.Pager.first {
			w.resume = next.id
		}
		shown, err := w.step(next)
		if err == nil && shown && page.Pager.take(w.request, index) {
			err = w.addCommit(page, next.id)
		}
		if err != nil {
			return err
		} else if shown {
			index++
		}
	}
	return nil
}

func (req *repoRequest) addCommit(page *logPage, id object.ID) error {
	commit, err := req.listCommit(id)
	if err != nil {
		return err
	}
	if date := commit.When.UTC().Format("2 January 2006"); len(page.Days) == 0 || page.Days[len(page.Days)-1].Date != date {
		page.Days = append(page.Days, logDay{Date: date})
	}
	day := &page.Days[len(page.Days)-1]
	day.Commits = append(day.Commits, commit)
	return nil
}

// historyWalk visits commits newest first. Given a path, it simplifies history as git log does.
type historyWalk struct {
	*repoRequest
	parts  []string // of the path
	memory *throttle.Reservation
	queue  datequeue.Queue[queuedCommit]
	seen   object.IDSet
	edges  int // followed so far
	found  map[treeAtDepth]treediff.File
	resume object.ID // a commit whose own history is all that is left, if there is one
}

type treeAtDepth struct {
	id    object.ID
	depth int
}

type queuedCommit struct {
	id object.ID
	reach.Node
}

// spend counts one step from a commit to a parent, and reserves what the walk holds.
func (w *historyWalk) spend() error {
	const seenMemory, queuedMemory, foundMemory, maxEdges = 96, 256, 192, 4 * maxScanned
	w.edges++
	if w.edges > maxEdges || len(w.seen) > maxScanned || w.queue.Len() > maxQueued {
		return errSearchEnded
	}
	size := limits.Bytes(seenMemory*len(w.seen) + queuedMemory*w.queue.Len() + foundMemory*len(w.found))
	return cmp.Or(w.memory.Grow(w.ctx, commitsPerPage*summaryMemory+size), throttle.Yield(w.ctx))
}

func (w *historyWalk) enqueue(ids ...object.ID) error {
	for _, id := range ids {
		if err := w.spend(); err != nil {
			return err
		}
		if !w.seen.Add(id) {
			continue
		}
		node, err := w.view.Node(id)
		if err != nil {
			return err
		}
		w.queue.Push(queuedCommit{id, node}, node.Time)
	}
	return nil
}

// step queues the parents that a commit leads to, and says whether it belongs in the log.
func (w *historyWalk) step(next queuedCommit) (shown bool, err error) {
	if len(w.parts) == 0 {
		return true, w.enqueue(next.Parents...)
	}
	own, err := w.fileIn(next.Tree, 0)
	if err != nil {
		return false, err
	}
	for _, parent := range next.Parents {
		theirs, err := w.fileAt(parent)
		if err != nil {
			return false, err
		}
		if theirs == own {
			return false, w.enqueue(parent)
		}
	}
	return own.Exists() || len(next.Parents) > 0, w.enqueue(next.Parents...)
}

func (w *historyWalk) fileAt(commit object.ID) (treediff.File, error) {
	if err := w.spend(); err != nil {
		return treediff.File{}, err
	}
	node, err := w.view.Node(commit)
	if err != nil {
		return treediff.File{}, err
	}
	return w.fileIn(node.Tree, 0)
}

// fileIn looks up the rest of the path, from some depth on. Most commits share most of those trees with their parents.
func (w *historyWalk) fileIn(tree object.ID, depth int) (file treediff.File, err error) {
	if file, ok := w.found[treeAtDepth{tree, depth}]; ok {
		return file, nil
	}
	if w.objects.Work() > maxWork {
		return file, errSearchEnded
	}
	entry, err := w.objects.Find(tree, w.parts[depth])
	switch {
	case errors.Is(err, object.ErrNoEntry):
		err = nil
	case err != nil:
	case depth == len(w.parts)-1:
		file = treediff.File{Mode: entry.Mode, ID: entry.ID}
	case entry.Mode.IsTree():
		file, err = w.fileIn(entry.ID, depth+1)
	}
	if len(w.found) == maxRemembered {
		clear(w.found)
	}
	w.found[treeAtDepth{tree, depth}] = file
	return file, err
}
