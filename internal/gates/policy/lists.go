package policy

import (
	"fmt"
	"iter"
	"slices"
	"time"
	"unicode/utf8"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/gate/incoming"
	"packd/internal/git/object"
	"packd/internal/git/treediff"
)

// source is a new commit, or a tree or blob that a ref names directly or through tags.
type source struct {
	kind object.Type
	id   object.ID
}

// sources lists commits children first, and then the others.
func (s *session) sources(chosen selection) ([]source, error) {
	tips, err := s.tips(chosen.ref)
	if err != nil {
		return nil, err
	}
	commits, err := s.view.Commits(s.ctx, tips, s.bases(chosen))
	if err != nil {
		return nil, err
	}
	const sourceMemory = 96 // with its id in commits
	if _, err := throttle.Reserve(s.ctx, sourceMemory*limits.Bytes(len(commits)+len(tips))); err != nil {
		return nil, err
	}
	sources := make([]source, 0, len(commits)+len(tips))
	for _, id := range commits {
		sources = append(sources, source{object.TypeCommit, id})
	}
	slices.SortFunc(tips, object.ID.Compare)
	for _, tip := range slices.Compact(tips) {
		id, kind, err := s.view.Peel(tip)
		if err != nil {
			return nil, err
		}
		if kind != object.TypeCommit {
			sources = append(sources, source{kind, id})
		}
	}
	return sources, nil
}

type person struct {
	Name  string    `json:"name"`
	Email string    `json:"email"`
	Time  time.Time `json:"time"`
}

// personOf gives the start of 1970 for a time that RFC 3339 cannot write.
func personOf(p object.Person) person {
	when := p.When()
	if _, err := when.MarshalText(); err != nil {
		when = time.Unix(0, 0).UTC()
	}
	return person{p.Name(), p.Email(), when}
}

type commit struct {
	ID        object.ID   `json:"id"`
	Tree      object.ID   `json:"tree"`
	Parents   []object.ID `json:"parents"`
	Author    person      `json:"author"`
	Committer person      `json:"committer"`
	Message   string      `json:"message"`
	Truncated bool        `json:"message_truncated,omitempty"`
}

func (c commit) textSize() int {
	const parentSize = 64
	return len(c.Message) + len(c.Author.Name) + len(c.Author.Email) + len(c.Committer.Name) + len(c.Committer.Email) + parentSize*len(c.Parents)
}

// readCommit reserves the commit first.
func (s *session) readCommit(memory *throttle.Reservation, id object.ID) (*object.Commit, error) {
	const copies = 3 // of its names and parents
	_, size, err := s.view.Stat(id)
	if err != nil {
		return nil, err
	}
	if err := memory.Grow(s.ctx, copies*limits.Bytes(size)); err != nil {
		return nil, err
	}
	return object.ReadCommit(s.view, id)
}

const maxCommitMessage = 16 << 10

func (s *session) commits(chosen selection) iter.Seq2[commit, error] {
	return func(yield func(commit, error) bool) {
		memory := throttle.NewReservation(s.ctx)
		defer memory.Release()
		sources, err := s.sources(chosen)
		for _, from := range sources {
			if from.kind != object.TypeCommit {
				break
			}
			var c *object.Commit
			if c, err = s.readCommit(memory, from.id); err != nil {
				break
			}
			message := string(c.Message[:min(len(c.Message), maxCommitMessage)])
			parents := append([]object.ID{}, c.Parents...)
			if !yield(commit{from.id, c.Tree, parents, personOf(c.Author), personOf(c.Committer), message, len(message) < len(c.Message)}, nil) {
				return
			}
		}
		if err != nil {
			yield(commit{}, err)
		}
	}
}

// location says where a file is found.
type location struct {
	Commit  *object.ID `json:"commit"` // nil in a tree or blob that no commit holds
	Path    string     `json:"path"`
	RawPath []byte     `json:"path_base64,omitempty"` // if it is not UTF-8
}

func (l location) textSize() int { return len(l.Path) + len(l.RawPath) }

type changedPath struct {
	location
	Status string    `json:"status"`
	Mode   string    `json:"mode"`
	Old    object.ID `json:"old"`
	New    object.ID `json:"new"`

	isBlob bool
}

func (s *session) describe(from source, change treediff.Change) changedPath {
	path := changedPath{
		location: location{Path: change.Path}, Status: "modified", Mode: fmt.Sprintf("%06o", change.New.Mode),
		Old: change.Old.ID, New: change.New.ID, isBlob: change.New.IsBlob(),
	}
	if from.kind == object.TypeCommit {
		path.Commit = &from.id
	}
	if !utf8.ValidString(change.Path) {
		path.RawPath = []byte(change.Path)
	}
	if !change.Old.Exists() {
		path.Status, path.Old = "added", s.view.Format().Zero()
	}
	if !change.New.Exists() {
		path.Status, path.New = "deleted", s.view.Format().Zero()
	}
	return path
}

func (s *session) changedPaths(chosen selection) iter.Seq2[changedPath, error] {
	return func(yield func(changedPath, error) bool) {
		sources, err := s.sources(chosen)
		if err != nil {
			yield(changedPath{}, err)
			return
		}
		differ := treediff.New(s.view, s.view.Repo().Limits())
		for _, from := range sources {
			for change, err := range incoming.Files(s.ctx, s.view, differ, from.kind, from.id) {
				if !yield(s.describe(from, change), err) || err != nil {
					return
				}
			}
		}
	}
}

type blob struct {
	ID   object.ID    `json:"id"`
	Size limits.Bytes `json:"size"`
	location
}

// blobs lists each blob that a source adds or changes once, at the first place that it is found.
func (s *session) blobs(chosen selection) iter.Seq2[blob, error] {
	return func(yield func(blob, error) bool) {
		seen := object.IDSet{}
		for path, err := range s.changedPaths(chosen) {
			if err == nil && (!path.isBlob || path.Old == path.New || !seen.Add(path.New)) {
				continue
			}
			var size int64
			if err == nil {
				_, size, err = s.view.Stat(path.New)
			}
			if !yield(blob{path.New, limits.Bytes(size), path.location}, err) || err != nil {
				return
			}
		}
	}
}
