package rules

import (
	"bytes"
	"context"
	"fmt"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/secrets"
	"packd/internal/base/throttle"
	"packd/internal/config"
	"packd/internal/git/object"
	"packd/internal/git/repo"
	"packd/internal/git/signature"
	"packd/internal/git/treediff"
)

// examiner applies one rule's content checks to single objects.
type examiner struct {
	Sources
	repoID     ident.RepoID
	view       *repo.Snapshot
	memory     *throttle.Reservation // for what is kept of each object; shared by all rules
	textMemory *throttle.Reservation // for the largest commit or tag so far

	rule   *config.Rule
	checks checkSet
	differ *treediff.Differ
	keys   *signature.Keyring

	blobs     map[object.ID]blobFacts // shared by the rules that ask the same of blobs
	blobsRead int                     // one at a time
	pending   []subject               // those being examined, until their blobs have been listed
}

// newExaminers returns a function that makes the examiner for each rule. They share what they read of blobs.
func newExaminers(ctx context.Context, sources Sources, id ident.RepoID, view *repo.Snapshot) func(*config.Rule) *examiner {
	blobs := map[checkSet]map[object.ID]blobFacts{}
	memory, textMemory := throttle.NewReservation(ctx), throttle.NewReservation(ctx)
	return func(rule *config.Rule) *examiner {
		checks := contentChecks(rule)
		asked := checks & (1<<denySecrets | 1<<requireLFSObjects)
		if blobs[asked] == nil {
			blobs[asked] = map[object.ID]blobFacts{}
		}
		return &examiner{
			Sources: sources, repoID: id, view: view, memory: memory, textMemory: textMemory,
			rule: rule, checks: checks, differ: treediff.New(view, view.Repo().Limits()), blobs: blobs[asked],
		}
	}
}

// objectCheck is the examination of one object.
type objectCheck struct {
	*examiner
	subject *subject
	found   *findings
}

// wants reports whether a check is on and its findings still have room. Once they are full, the
// refs that bring this object are refused whatever else it holds.
func (x *objectCheck) wants(c check) bool { return x.checks.has(c) && !x.found.full(c) }

func (x *objectCheck) report(c check, format string, args ...any) {
	x.found = x.found.with(&violation{check: c, subject: x.subject, detail: fmt.Sprintf(format, args...)})
}

// examine adds an object's own violations to those that it inherits.
func (e *examiner) examine(ctx context.Context, kind object.Type, id object.ID, inherited *findings) (*findings, error) {
	x := &objectCheck{examiner: e, subject: &subject{kind: kind, id: id}, found: inherited}
	err := throttle.Yield(ctx)
	if err == nil && (kind == object.TypeCommit || kind == object.TypeTag) {
		err = e.reserveText(ctx, id)
	}
	if err == nil && kind == object.TypeCommit {
		err = x.checkCommit(ctx)
	}
	if err == nil && kind == object.TypeTag {
		err = x.checkTag(ctx)
	} else if err == nil {
		err = x.checkFiles(ctx)
	}
	if err == nil && x.found != inherited {
		err = e.memory.Add(ctx, findingsMemory)
	}
	if err != nil {
		return x.found, fmt.Errorf("apply a rule to the %s %s: %w", kind, id, err)
	}
	return x.found, nil
}

// findingsMemory is for the violations that one object adds.
const findingsMemory = 2 * limits.KiB

// reserveText reserves a commit or tag, and the copy from which a signature is checked.
func (e *examiner) reserveText(ctx context.Context, id object.ID) error {
	_, size, err := e.view.Stat(id)
	if err != nil {
		return err
	}
	if e.checks.has(requireSignedCommits) {
		size *= 2
	}
	return e.textMemory.Grow(ctx, limits.Bytes(size))
}

func (x *objectCheck) checkCommit(ctx context.Context) error {
	commit, err := object.ReadCommit(x.view, x.subject.id)
	if err != nil {
		return err
	}
	x.subject.parents = len(commit.Parents)
	if x.wants(requireLinearHistory) && len(commit.Parents) > 1 {
		x.report(requireLinearHistory, "it is a merge")
	}
	if x.wants(commitMessage) && !x.rule.CommitMessage.Match(bytes.TrimRight(commit.Message, "\r\n")) {
		x.report(commitMessage, "its message does not match %s", x.rule.CommitMessage)
	}
	if x.wants(requireSignedCommits) {
		if err := x.checkSignature(ctx, commit.Raw); err != nil {
			return err
		}
	}
	return x.checkText(ctx, commit.Raw)
}

func (x *objectCheck) checkSignature(ctx context.Context, commit []byte) (err error) {
	if x.keys == nil {
		if x.keys, err = x.Keys(ctx); err != nil {
			return err
		}
	}
	if result := x.keys.Verify(signature.SplitCommit(x.view.Format(), commit)); !result.Valid() {
		x.report(requireSignedCommits, "it %s", signatureFault(result, "any user has"))
	}
	return nil
}

func (x *objectCheck) checkTag(ctx context.Context) error {
	data, err := object.ReadAs(x.view, x.subject.id, object.TypeTag)
	if err != nil {
		return err
	}
	return x.checkText(ctx, data)
}

// checkText looks for secrets in a commit or tag itself, headers included.
func (x *objectCheck) checkText(ctx context.Context, raw []byte) error {
	if !x.wants(denySecrets) {
		return nil
	}
	found, err := secrets.Scan(ctx, bytes.NewReader(raw))
	for _, secret := range found {
		x.report(denySecrets, "its message holds %s", secret.Kind)
	}
	return err
}

// title returns the start of a commit's message, or nothing if any of it is a secret.
func title(view *repo.Snapshot, id object.ID) string {
	const shown = 50
	commit, err := object.ReadCommit(view, id)
	if err != nil {
		return ""
	}
	text := string(commit.Message[:min(len(commit.Message), 4096)])
	if secrets.Redact(text) != text {
		return ""
	}
	line, _, _ := strings.Cut(text, "\n")
	if runes := []rune(line); len(runes) > shown {
		return string(runes[:shown]) + "..."
	}
	return strings.TrimSpace(line)
}
