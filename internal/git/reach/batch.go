package reach

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"slices"
	"sync"

	"packd/internal/base/bitset"
	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

// Batch describes commits, parents first, by what each introduces. It numbers its objects by itself,
// so it can extend any Index. A commit is named by its place in the list that DiffCommits was given.
type Batch struct {
	history[Num]
	failures map[commitNum]error
	excluded bitset.Set[commitNum]
	left     *budget
	memory   *throttle.Reservation
}

func newBatch(format object.Format) *Batch {
	return &Batch{history: history[Num]{table: idTable{format: format}}, failures: map[commitNum]error{}}
}

// Introduced visits the trees and blobs that a commit introduces, each tree before its content. After a
// failure it visits those that were found by then. It may leave out what earlier commits of the batch hold.
func (b *Batch) Introduced(commit int, visit func(Object) error) error {
	for _, n := range b.introducedBy(commitNum(commit)) {
		if err := visit(Object{b.table.id(n), b.kinds[n], b.objects[n].path}); err != nil {
			return err
		}
	}
	return nil
}

// AllIntroduced is [Batch.Introduced] with nothing left out, for which it may compare the commit's trees again.
func (g *Graph) AllIntroduced(ctx context.Context, b *Batch, commit int, visit func(Object) error) error {
	if !b.isAbridged(commitNum(commit)) {
		return b.Introduced(commit, visit)
	}
	alone, err := g.diffCommits(ctx, []object.ID{b.table.id(b.commits[commit].object)}, b.left)
	if err != nil {
		return err
	}
	defer alone.Release()
	return cmp.Or(alone.Introduced(0, visit), alone.Failure(0))
}

// Release gives back the memory that was reserved for the batch.
func (b *Batch) Release() { b.memory.Release() }

// Failure returns the error from reading a commit's own tree, if any.
func (b *Batch) Failure(commit int) error { return b.failures[commitNum(commit)] }

// Exclude keeps a commit, and so its descendants, out of any index that the batch extends.
func (b *Batch) Exclude(commit int) { b.excluded.Add(commitNum(commit)) }

// commitsPerTask keeps one goroutine on neighbouring commits, whose trees share delta chains.
const commitsPerTask = 512

// minExpandedTasks is the size from which a batch repays a cache of its own.
const minExpandedTasks = 8

type task struct {
	commits  []object.ID
	nodes    []Node
	ends     []int
	failures []error
	abridged []bool
	found    introductionList
	memory   *throttle.Reservation
	done     chan struct{}
}

// DiffCommits compares each commit's tree with its parents', on all cores. The commits must be readable.
// extraObjects is how many objects they may introduce beyond the limit on paths.
func (g *Graph) DiffCommits(ctx context.Context, commits []object.ID, extraObjects int) (*Batch, error) {
	return g.diffCommits(ctx, commits, g.newBudget(extraObjects))
}

func (g *Graph) diffCommits(ctx context.Context, commits []object.ID, left *budget) (*Batch, error) {
	b := newBatch(g.Objects.Format())
	b.excluded = bitset.New[commitNum](len(commits))
	b.left = left
	b.memory = throttle.NewReservation(ctx)
	var tasks []*task
	for part := range slices.Chunk(commits, commitsPerTask) {
		tasks = append(tasks, &task{commits: part, done: make(chan struct{})})
	}
	if err := g.runTasks(ctx, b, tasks); err != nil {
		b.Release()
		return nil, err
	}
	return b, nil
}

// runTasks adds the tasks to the batch in their order, while later ones are under way.
func (g *Graph) runTasks(ctx context.Context, b *Batch, tasks []*task) error {
	ctx, release := throttle.WithScope(ctx)
	defer release()
	if len(tasks) == 1 {
		runTask(ctx, tasks[0], &treeReader{Graph: g}, b.left)
		return cmp.Or(b.collect(ctx, tasks[0]), ctx.Err())
	}
	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	ahead := 4 * runtime.GOMAXPROCS(0)
	queue := make(chan *task, ahead)
	defer close(queue)
	for range min(len(tasks), runtime.GOMAXPROCS(0)) {
		workers.Go(func() {
			trees := &treeReader{Graph: g}
			if len(tasks) >= minExpandedTasks {
				trees.expand(ctx)
				defer trees.close()
			}
			for t := range queue {
				runTask(ctx, t, trees, b.left)
			}
		})
	}
	queued := 0
	for i, t := range tasks {
		for ; queued < min(i+ahead, len(tasks)); queued++ {
			queue <- tasks[queued]
		}
		if err := b.collect(ctx, t); err != nil {
			return err
		}
	}
	return ctx.Err()
}

// collect waits for a task, adds it, and frees it.
func (b *Batch) collect(ctx context.Context, t *task) error {
	<-t.done
	defer func() {
		t.memory.Release()
		*t = task{}
	}()
	if err := b.memory.Grow(ctx, b.memorySize(t)); err != nil {
		return err
	}
	return b.addTask(t)
}

// memorySize is the most that the batch takes once it holds a task's commits.
func (b *Batch) memorySize(t *task) limits.Bytes {
	const objectMemory, numMemory = 96, 8
	nums := len(b.parents) + len(b.introduced) + len(t.found.order)
	for _, node := range t.nodes {
		nums += len(node.Parents)
	}
	return limits.Bytes(objectMemory*(b.table.count+len(t.commits)+len(t.found.distinct)) + numMemory*nums)
}

func (g *Graph) newBudget(extraObjects int) *budget {
	left := &budget{}
	left.bytes.Store(int64(g.Limits.InflatedSize))
	left.objects.Store(int64(g.Limits.TreePaths) + int64(extraObjects))
	return left
}

func runTask(ctx context.Context, t *task, trees *treeReader, left *budget) {
	defer close(t.done)
	t.memory = throttle.NewReservation(ctx)
	d := &differ{Graph: trees.Graph, ctx: ctx, left: left, trees: trees, memory: t.memory}
	for _, id := range t.commits {
		node, err := d.Node(id)
		abridged := false
		if err == nil {
			abridged, err = d.diffCommit(node)
		}
		t.abridged = append(t.abridged, abridged)
		t.nodes = append(t.nodes, node)
		t.ends = append(t.ends, len(d.found.order))
		t.failures = append(t.failures, err)
		if isBatchLimit(err) {
			break
		}
	}
	t.found = d.found
	t.found.known = nil
	d.memory.Shrink(t.found.memorySize() / 2)
}

func (g *Graph) distinctTrees(commits []object.ID) (trees []object.ID) {
	listed := object.IDSet{}
	for _, id := range commits {
		if node, err := g.Node(id); err == nil && listed.Add(node.Tree) {
			trees = append(trees, node.Tree)
		}
	}
	return trees
}

// isBatchLimit reports whether err is a limit on the whole batch, and not an error in one commit.
func isBatchLimit(err error) bool {
	limit, ok := errors.AsType[*limits.Error](err)
	return ok && limit.Key != "tree_depth" || errors.Is(err, context.Canceled)
}

func (b *Batch) addTask(t *task) error {
	from := 0
	b.introduced = slices.Grow(b.introduced, len(t.found.order))
	for i, node := range t.nodes {
		failure := t.failures[i]
		if isBatchLimit(failure) {
			return failure
		}
		for _, parent := range node.Parents {
			b.parents = append(b.parents, b.intern(parent))
		}
		for _, at := range t.found.order[from:t.ends[i]] {
			err := b.addIntroduction(&t.found.distinct[at])
			if failure == nil {
				failure = err
			}
		}
		from = t.ends[i]
		if t.abridged[i] {
			b.abridge()
		}
		if failure != nil {
			c := commitNum(len(b.commits))
			b.failures[c] = failure
			b.excluded.Add(c)
		}
		b.endCommit(b.intern(t.commits[i]), b.intern(node.Tree), node.Time)
	}
	return nil
}

// intern returns an object's number, adding the object with an unknown type if it is new.
func (b *Batch) intern(id object.ID) Num {
	return b.number(id.Raw(), 0, objectInfo{previous: noObject})
}

func (b *Batch) addIntroduction(found *introduction) error {
	n := b.intern(found.ID)
	b.introduced = append(b.introduced, n)
	switch kind := b.kinds[n]; kind {
	case found.Type:
	case 0:
		info := objectInfo{path: found.Path, previous: noObject}
		if !found.previous.IsZero() {
			info.previous = b.intern(found.previous)
		}
		b.kinds[n] = found.Type
		b.objects[n] = info
	default:
		return object.TypeError{ID: found.ID, Got: kind, Want: found.Type}
	}
	return nil
}
