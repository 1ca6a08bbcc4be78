package rules

import (
	"slices"

	"packd/internal/config"
	"packd/internal/git/object"
)

// check is one key of a rule.
type check uint8

const (
	pushUsers check = iota
	denyDelete
	requireSignedPush
	denyForcePush
	requireLinearHistory
	requireSignedCommits
	commitMessage
	denyPaths
	maxBlobSize
	denySecrets
	requireLFSObjects
	checkCount
)

const askToRegister = "An administrator registers a key with: packd user key add NAME FILE"

// checks gives each check's key, and how to fix a violation of it.
var checks = [checkCount]struct {
	key      string
	fix      string
	rewrites bool // the fix is an edit of the commit
}{
	pushUsers:  {"push_users", "Push to another branch, and ask someone who may to merge it.", false},
	denyDelete: {"deny_delete", "Leave the deletion out of the push, or ask the server's administrator.", false},
	requireSignedPush: {"require_signed_push",
		"Push with 'git push --signed', using a key that is registered to you.\n" + askToRegister, false},
	denyForcePush: {"deny_force_push",
		"Fetch, rebase or merge your work onto the ref, and push without --force.\nTo undo a commit that has landed, use 'git revert'.", false},
	requireLinearHistory: {"require_linear_history",
		"Rebase instead of merging: 'git pull --rebase' or 'git rebase' flattens your commits.", false},
	requireSignedCommits: {"require_signed_commits",
		"Sign each commit with a registered key: 'git commit --amend --no-edit -S'.\n" + askToRegister, true},
	commitMessage:     {"commit_message", "Reword each message.", true},
	denyPaths:         {"deny_paths", "Take the file out with 'git rm --cached', and list it in .gitignore.", true},
	maxBlobSize:       {"max_blob_size", "Take the large file out with 'git rm --cached', or keep it in Git LFS ('git lfs migrate import').", true},
	denySecrets:       {"deny_secrets", "Remove the secret, and revoke it if this history has been anywhere else.", true},
	requireLFSObjects: {"require_lfs_objects", "Upload the content with 'git lfs push --all REMOTE BRANCH', and push again.", false},
}

type checkSet uint16

func (s checkSet) has(c check) bool { return s&(1<<c) != 0 }

// contentChecks returns the checks of a rule that look at objects.
func contentChecks(rule *config.Rule) (set checkSet) {
	for c, on := range [checkCount]bool{
		requireLinearHistory: rule.RequireLinearHistory,
		requireSignedCommits: rule.RequireSignedCommits,
		commitMessage:        rule.CommitMessage != nil,
		denyPaths:            len(rule.DenyPaths) > 0,
		maxBlobSize:          rule.MaxBlobSize != nil,
		denySecrets:          rule.DenySecrets,
		requireLFSObjects:    rule.RequireLFSObjects,
	} {
		if on {
			set |= 1 << c
		}
	}
	return set
}

// subject is the object in which a violation lies.
type subject struct {
	kind    object.Type
	id      object.ID
	parents int
}

type violation struct {
	check   check
	subject *subject // nil: the ref update itself
	detail  string
	fix     string // in place of the check's own
}

// maxShown is how many violations of one check are listed for a ref.
const maxShown = 20

// findings are violations, older ones first, with at most one more of each check than can be shown.
// They are immutable, so that commits share them. Nil is none.
type findings struct {
	list   []*violation
	counts [checkCount]uint8
}

func (f *findings) full(c check) bool { return f != nil && f.counts[c] > maxShown }

// commits lists the commits in which the violations lie.
func (f *findings) commits() (ids []object.ID) {
	if f == nil {
		return nil
	}
	for _, v := range f.list {
		if v.subject != nil && v.subject.kind == object.TypeCommit {
			ids = appendNew(ids, v.subject.id)
		}
	}
	return ids
}

func (f *findings) with(v *violation) *findings {
	if f == nil {
		f = &findings{}
	}
	if f.full(v.check) || slices.Contains(f.list, v) {
		return f
	}
	more := &findings{list: append(slices.Clip(f.list), v), counts: f.counts}
	more.counts[v.check]++
	return more
}

func (f *findings) union(other *findings) *findings {
	if f == nil || f == other {
		return other
	}
	if other != nil {
		for _, v := range other.list {
			f = f.with(v)
		}
	}
	return f
}
