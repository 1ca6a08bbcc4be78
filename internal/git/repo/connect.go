package repo

import (
	"context"
	"errors"
	"slices"

	"packd/internal/base/bitset"
	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/reach"
	"packd/internal/git/refs"
)

// Connection is the result of the connectivity check for one tip.
type Connection struct {
	Err error // nil if all that the tip reaches is there
	// ShallowRoot is one of the client's shallow commits that the tip reaches and whose parents are
	// not there; zero if there is none. [Quarantine.ShallowChange] lists them all.
	ShallowRoot object.ID
}

// connectivity checks that all that the pushed tips reach exists. Each pushed commit is compared with its
// parents, so every object that it reaches is either introduced by a pushed commit or reached by a
// commit outside the pack. Whatever is needed from outside the pack must be reachable already.
type connectivity struct {
	*Quarantine
	ctx      context.Context
	graph    *reach.Graph
	tips     map[object.ID]tipResult
	followed map[object.ID]tipResult // of tags and trees
	commits  []object.ID             // those in the pack, parents first
	position map[object.ID]int
	batch    *reach.Batch
	external map[object.ID]externalObject
	needed   bitset.Set[packRow] // the pushed objects that any tip was found to need
	results  []Connection        // by position
	failed   bool                // some commit has
	memory   *throttle.Reservation

	roots        object.IDSet // the client's shallow commits whose parents cannot be built on
	hiddenRoots  object.IDSet // those of them that a hidden ref reaches
	reopened     object.IDSet // see reopenShallow
	stillShallow []object.ID  // pushed commits that are shallow in the repository already
}

// externalMemory is what an object that a push refers to and does not bring takes, through to the migration.
const externalMemory = 320

type externalObject struct {
	kind object.Type
	err  error
}

// row finds an object in the pushed pack.
func (q *Quarantine) row(id object.ID) (row int, ok bool, err error) {
	if q.file != nil {
		defer mapped.Guard(mapped.Arm(), &err)
		row, ok = q.file.Row(id)
	}
	return row, ok, err
}

// Connect checks that each tip's history is complete. clientShallow lists commits whose parents the
// client lacks. Its error is for failures that affect every tip.
func (q *Quarantine) Connect(ctx context.Context, tips, clientShallow []object.ID) ([]Connection, error) {
	c := &connectivity{
		Quarantine: q, ctx: ctx, graph: q.view.graphWithIndex(nil),
		tips: map[object.ID]tipResult{}, followed: map[object.ID]tipResult{}, position: map[object.ID]int{},
		external: map[object.ID]externalObject{}, roots: object.IDSet{}, hiddenRoots: object.IDSet{}, reopened: object.IDSet{},
		needed: bitset.New[packRow](len(q.received.Types)), memory: throttle.NewReservation(ctx),
	}
	shallow := object.NewIDSet(clientShallow)
	heads, err := c.followTips(tips)
	if err != nil {
		return nil, err
	}
	if err := c.reopenShallow(shallow); err != nil {
		return nil, err
	}
	if err := c.findCommits(heads, shallow); err != nil {
		return nil, err
	}
	if c.batch, err = c.graph.DiffCommits(ctx, c.commits, q.Count()); err != nil {
		return nil, err
	}
	c.results = make([]Connection, len(c.commits))
	for at := range c.commits {
		c.results[at] = c.checkCommit(at)
		c.failed = c.failed || c.results[at].Err != nil
		if err := throttle.Yield(ctx); err != nil {
			return nil, err
		}
	}
	connections := make([]Connection, len(tips))
	for i, id := range tips {
		connections[i] = c.checkTip(c.tips[id])
	}
	q.connected = c
	return connections, ctx.Err()
}

func (c *connectivity) findCommits(heads []object.ID, shallow object.IDSet) (err error) {
	c.commits, err = reach.ParentsFirst(c.ctx, heads, func(id object.ID) ([]object.ID, bool, error) {
		row, pushed, err := c.row(id)
		if !pushed || c.received.Types[row] != object.TypeCommit {
			return nil, false, err
		}
		node, _ := c.graph.Node(id) // DiffCommits reports a commit that cannot be read
		if !shallow.Has(id) {
			return node.Parents, true, nil
		}
		for _, parent := range node.Parents {
			err := c.checkObject(parent, object.TypeCommit)
			if errors.As(err, new(*limits.Error)) { // that says nothing of the parent
				return nil, false, err
			}
			if err != nil {
				return nil, true, c.addRoot(id)
			}
		}
		return node.Parents, true, nil
	})
	for at, id := range c.commits {
		c.position[id] = at
	}
	if len(c.roots) > 0 {
		c.setGrafts(c.view.grafts.with(c.roots))
	}
	return err
}

func (c *connectivity) addRoot(id object.ID) error {
	c.roots.Add(id)
	inUse, err := c.anyRefReaches(id)
	if inUse {
		c.hiddenRoots.Add(id)
	}
	return err
}

// kindOf gives the type of an object that was pushed or may be built on.
func (c *connectivity) kindOf(id object.ID) (object.Type, error) {
	row, pushed, err := c.row(id)
	if err != nil {
		return 0, err
	}
	if pushed {
		c.needed.Add(packRow(row))
		return c.received.Types[row], nil
	}
	found, known := c.external[id]
	if !known {
		if err := c.memory.Add(c.ctx, externalMemory); err != nil {
			return 0, err
		}
		if err := throttle.Yield(c.ctx); err != nil {
			return 0, err
		}
		found = c.findExternal(id)
		c.external[id] = found
	}
	return found.kind, found.err
}

// checkObject checks one object that something pushed refers to.
func (c *connectivity) checkObject(id object.ID, want object.Type) error {
	kind, err := c.kindOf(id)
	if err == nil && kind != want {
		return object.TypeError{ID: id, Got: kind, Want: want}
	}
	if c.graph.Partial && errors.Is(err, object.ErrMissing) && (want == object.TypeBlob || want == object.TypeTree) {
		return c.checkPromised(id)
	}
	return err
}

// checkPromised accepts an object that a partial clone lacks only if its own history names it.
func (c *connectivity) checkPromised(id object.ID) error {
	reachable, err := c.visibility.reaches(c.ctx, id)
	if err == nil && !reachable {
		err = object.MissingError{ID: id}
	}
	return err
}

func (c *connectivity) findExternal(id object.ID) (found externalObject) {
	if found.err = c.checkVisible(c.ctx, id); found.err != nil {
		return found
	}
	if found.kind, found.err = c.base.objects.Type(id); found.kind == object.TypeCommit && c.options.Scope == nil {
		found.err = c.checkConnected(id)
	}
	return found
}

// checkConnected walks a stored commit that no ref reaches, since its history may be incomplete.
func (c *connectivity) checkConnected(commit object.ID) error {
	if reachable, err := c.visibility.reaches(c.ctx, commit); reachable || err != nil {
		return err
	}
	haves := slices.Concat(c.base.Tips(refs.Scope{}), c.options.Known)
	selection, err := c.base.graphWithIndex(nil).Select(c.ctx, reach.Query{Wants: []object.ID{commit}, Haves: haves})
	if err != nil {
		return err
	}
	for o := range selection.All() {
		if !c.base.Has(o.ID) && !c.graph.Partial {
			return object.MissingError{ID: o.ID}
		}
	}
	return nil
}

// checkCommit checks objects in the order they were found, so that a hidden tree is reported as missing
// before any error can reveal its content.
func (c *connectivity) checkCommit(at int) (result Connection) {
	id := c.commits[at]
	if err := c.checkObject(id, object.TypeCommit); err != nil {
		return Connection{Err: err}
	}
	node, err := c.graph.Node(id)
	if err != nil {
		return Connection{Err: err}
	}
	if c.hiddenRoots.Has(id) {
		return Connection{Err: ErrHiddenHistory, ShallowRoot: id}
	}
	if c.roots.Has(id) {
		result.ShallowRoot = id
	}
	for _, parent := range node.Parents {
		inherited := c.checkHistory(parent)
		if inherited.Err != nil {
			return inherited
		}
		if result.ShallowRoot.IsZero() {
			result.ShallowRoot = inherited.ShallowRoot
		}
	}
	result.Err = c.eachIntroduced(at, c.failed, func(o reach.Object) error { return c.checkObject(o.ID, o.Type) })
	if result.Err == nil {
		result.Err = c.batch.Failure(at)
	}
	return result
}

// eachIntroduced visits what a commit introduces. Unless all is set, it may skip what earlier commits hold.
func (c *connectivity) eachIntroduced(at int, all bool, visit func(reach.Object) error) error {
	if all {
		return c.graph.AllIntroduced(c.ctx, c.batch, at, visit)
	}
	return c.batch.Introduced(at, visit)
}

func (c *connectivity) checkHistory(commit object.ID) Connection {
	if at, ok := c.position[commit]; ok {
		return c.results[at]
	}
	return Connection{Err: c.checkObject(commit, object.TypeCommit)}
}
