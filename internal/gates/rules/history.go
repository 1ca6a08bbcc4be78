package rules

import (
	"context"
	"slices"

	"packd/internal/base/limits"
	"packd/internal/base/throttle"
	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/refs"
)

// fewCommits is the most that are examined without first excluding those that the rule's other refs reach.
const fewCommits = 32

// judgeUpdates returns, by new id, the violations in what commands bring under the rule: all that
// they reach, less what the rule's refs, its trusted refs and a change's branch reached before the
// push. The pack plays no part in this.
func (e *examiner) judgeUpdates(ctx context.Context, p *gate.Push, commands []*gate.Command) (map[object.ID]*findings, error) {
	if e.checks == 0 || len(commands) == 0 {
		return nil, nil
	}
	var tips []object.ID
	old := trustedTips(e.rule, p)
	for _, c := range commands {
		tips = append(tips, c.New)
		old = append(old, baseTip(p, c)...)
		if current := p.Current(c.Target); !current.IsZero() {
			old = append(old, current)
		}
	}
	if head, ok := p.View.Refs.Get(p.Scope.Qualify(refs.Head)); ok && coversStored(e.rule, p, head.Target) {
		old = append(old, head.ID)
	}
	// A rule may have very many refs. They only exclude commits from the check, so a push with no violation need not read them.
	if len(old) > 0 {
		if clean, err := e.fewAndClean(ctx, tips, old); clean || err != nil {
			return nil, err
		}
	}
	for ref := range candidates(e.rule, p) {
		if isExamined(e.rule, p, ref.Name) {
			old = append(old, ref.ID)
		}
	}
	commits, err := e.view.Commits(ctx, tips, old)
	if err != nil {
		return nil, err
	}
	return e.judge(ctx, commits, tips, old)
}

// fewAndClean reports whether the tips reach at most fewCommits beyond old, and none has a violation.
func (e *examiner) fewAndClean(ctx context.Context, tips, old []object.ID) (bool, error) {
	commits, err := e.view.Commits(ctx, tips, old)
	if err != nil || len(commits) > fewCommits {
		return false, err
	}
	reached, err := e.judge(ctx, commits, tips, old)
	return err == nil && !slices.ContainsFunc(tips, func(tip object.ID) bool { return reached[tip] != nil }), err
}

// judge examines each new object once, however many refs bring it, and returns for each the
// violations that it reaches.
func (e *examiner) judge(ctx context.Context, commits, tips, old []object.ID) (map[object.ID]*findings, error) {
	const entryMemory = 192 // in reached and e.pending
	memory, err := throttle.Reserve(ctx, entryMemory*limits.Bytes(len(commits)+len(tips)+len(old)))
	if err != nil {
		return nil, err
	}
	defer memory.Release()
	if e.pending, err = e.subjects(commits, tips); err != nil {
		return nil, err
	}
	reached := make(map[object.ID]*findings, len(commits)+len(old))
	for _, id := range slices.Backward(commits) {
		node, err := e.view.Node(id)
		if err != nil {
			return nil, err
		}
		var inherited *findings
		for _, parent := range node.Parents {
			inherited = inherited.union(reached[parent])
		}
		if reached[id], err = e.examine(ctx, object.TypeCommit, id, inherited); err != nil {
			return nil, err
		}
	}
	for _, id := range old {
		reached[id] = nil
	}
	for _, tip := range tips {
		if err := e.judgeTip(ctx, tip, reached); err != nil {
			return nil, err
		}
	}
	return reached, nil
}

// subjects lists the commits, and what lies between the tips and any commit.
func (e *examiner) subjects(commits, tips []object.ID) ([]subject, error) {
	subjects := make([]subject, 0, len(commits))
	for _, id := range commits {
		subjects = append(subjects, subject{kind: object.TypeCommit, id: id})
	}
	seen := object.IDSet{}
	for _, tip := range tips {
		chain, _, err := e.chain(tip, func(id object.ID) bool { return !seen.Add(id) })
		if err != nil {
			return nil, err
		}
		subjects = append(subjects, chain...)
	}
	return subjects, nil
}

// judgeTip examines what lies between a ref and any commit.
func (e *examiner) judgeTip(ctx context.Context, tip object.ID, reached map[object.ID]*findings) error {
	chain, end, err := e.chain(tip, func(id object.ID) bool { _, known := reached[id]; return known })
	if err != nil {
		return err
	}
	found := reached[end]
	for _, s := range slices.Backward(chain) {
		if found, err = e.examine(ctx, s.kind, s.id, found); err != nil {
			return err
		}
		reached[s.id] = found
	}
	return nil
}

// chain follows tags from id until it meets a commit or an object that is known, and lists the
// tags on the way, with the tree or blob that may end them.
func (e *examiner) chain(id object.ID, known func(object.ID) bool) (chain []subject, end object.ID, err error) {
	for !known(id) {
		kind, _, err := e.view.Stat(id)
		if err != nil || kind == object.TypeCommit {
			return chain, id, err
		}
		chain = append(chain, subject{kind: kind, id: id})
		if kind != object.TypeTag {
			break
		}
		tag, err := object.ReadTag(e.view, id)
		if err != nil {
			return nil, id, err
		}
		id = tag.Object
	}
	return chain, id, nil
}
