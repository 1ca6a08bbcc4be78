package rules

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"packd/internal/base/display"
	"packd/internal/base/limits"
	"packd/internal/base/secrets"
	"packd/internal/git/gate/incoming"
	"packd/internal/git/object"
	"packd/internal/git/treediff"
)

// maxPointerSize is the bound that Git LFS sets on its pointer files.
const maxPointerSize = 1024

func (x *objectCheck) wantsFiles() bool {
	return x.wants(denyPaths) || x.wants(maxBlobSize) || x.wants(denySecrets) || x.wants(requireLFSObjects)
}

// checkFiles looks at every file that the object adds or changes, whether or not the repository
// already has its blob. Removing a file breaks no rule.
func (x *objectCheck) checkFiles(ctx context.Context) error {
	if !x.wantsFiles() {
		return nil
	}
	var large []sizedFile
	for change, err := range incoming.Files(ctx, x.view, x.differ, x.subject.kind, x.subject.id) {
		if err != nil {
			return err
		}
		if !change.New.Exists() {
			continue
		}
		size, err := x.checkFile(ctx, change)
		if err != nil {
			return err
		}
		if x.tooLarge(size) && len(large) < maxMoves {
			if err := x.memory.Add(ctx, blobMemory+limits.Bytes(len(change.Path))); err != nil {
				return err
			}
			large = append(large, sizedFile{change, size})
		} else if x.tooLarge(size) && x.wants(maxBlobSize) {
			x.reportSize(sizedFile{change, size})
		}
	}
	return x.checkLarge(ctx, large)
}

// checkFile returns the size of the file's content if that is new at its path.
func (x *objectCheck) checkFile(ctx context.Context, change treediff.Change) (limits.Bytes, error) {
	if x.wants(denyPaths) && change.Path != "" {
		find := x.rule.DenyPaths.Find
		if !change.New.IsBlob() {
			find = x.rule.DenyPaths.FindSubmodule
		}
		if pattern, denied := find(change.Path); denied {
			x.report(denyPaths, "%s matches %s", showPath(change.Path), pattern)
		}
	}
	if !change.New.IsBlob() || change.New.ID == change.Old.ID || x.checks == 1<<denyPaths {
		return 0, nil
	}
	_, size, err := x.view.Stat(change.New.ID)
	if err == nil && x.wants(requireLFSObjects) && size < maxPointerSize {
		err = x.checkPointer(ctx, change)
	}
	if err == nil && !x.tooLarge(limits.Bytes(size)) {
		err = x.checkSecrets(ctx, change)
	}
	return limits.Bytes(size), err
}

func (e *examiner) tooLarge(size limits.Bytes) bool {
	return e.checks.has(maxBlobSize) && size > *e.rule.MaxBlobSize
}

type sizedFile struct {
	treediff.Change
	size limits.Bytes
}

// maxMoves bounds the large files of one commit that are held back to see whether they only moved.
const maxMoves = 10_000

// checkLarge reports the files that are too large, except those that the commit only moves: they
// were there before it, and history that predates the rule can be tidied.
func (x *objectCheck) checkLarge(ctx context.Context, large []sizedFile) error {
	if len(large) == 0 {
		return nil
	}
	moved := map[object.ID]bool{}
	for _, file := range large {
		moved[file.New.ID] = false
	}
	for change, err := range incoming.Files(ctx, x.view, x.differ, x.subject.kind, x.subject.id) {
		if err != nil {
			return err
		}
		if _, ok := moved[change.Old.ID]; ok && change.Old.IsBlob() {
			moved[change.Old.ID] = true
		}
	}
	for _, file := range large {
		if !moved[file.New.ID] {
			x.reportSize(file)
		} else if err := x.checkSecrets(ctx, file.Change); err != nil {
			return err
		}
	}
	return nil
}

func (x *objectCheck) reportSize(file sizedFile) {
	size, limit := file.size.String(), x.rule.MaxBlobSize.String()
	if size == limit {
		size = fmt.Sprintf("%d bytes", file.size)
	}
	x.report(maxBlobSize, "%s is %s, over the limit of %s", showPath(file.Path), size, limit)
}

func (x *objectCheck) checkSecrets(ctx context.Context, change treediff.Change) error {
	if !x.wants(denySecrets) || !x.deniesSecretsIn(change.Path) {
		return nil
	}
	facts, err := x.blobFacts(ctx, change.New.ID)
	for _, secret := range facts.secrets {
		x.report(denySecrets, "%s, line %d, holds %s", showPath(change.Path), secret.Line, secret.Kind)
	}
	return err
}

func (x *objectCheck) checkPointer(ctx context.Context, change treediff.Change) error {
	facts, err := x.blobFacts(ctx, change.New.ID)
	if facts.missingLFS != "" {
		x.report(requireLFSObjects, "%s points to the LFS object %s, which the server lacks", showPath(change.Path), facts.missingLFS)
	}
	return err
}

// showPath makes a path safe to print on one line.
func showPath(path string) string {
	const shown = 300
	if path == "" {
		return "its content"
	}
	if path = secrets.Redact(path); len(path) > shown {
		path = "..." + strings.ToValidUTF8(path[len(path)-shown:], "")
	}
	if display.Safe(path) != path || strings.TrimSpace(path) != path {
		return strconv.Quote(path)
	}
	return path
}
