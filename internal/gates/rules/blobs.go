package rules

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"

	"packd/internal/base/limits"
	"packd/internal/base/secrets"
	"packd/internal/git/gate/incoming"
	"packd/internal/git/object"
	"packd/internal/git/treediff"
)

const (
	// fewBlobs are read as they are met, since each may replay a whole chain of deltas.
	// If there are more, all the rest are listed first, and read in one pass.
	fewBlobs = 3
	// blobMemory is for what is kept about one blob.
	blobMemory = 384
)

// blobFacts is what the checks need to know about a blob's content.
type blobFacts struct {
	secrets    []secrets.Finding
	missingLFS string // the id that it points to
}

// blobFacts reads a blob, unless that has been done.
func (e *examiner) blobFacts(ctx context.Context, id object.ID) (blobFacts, error) {
	if facts, ok := e.blobs[id]; ok {
		return facts, nil
	}
	ids := object.IDSet{}
	ids.Add(id)
	e.blobsRead++
	if e.blobsRead > fewBlobs {
		if err := e.listBlobs(ctx, ids); err != nil {
			return blobFacts{}, err
		}
	}
	if err := e.memory.Add(ctx, blobMemory); err != nil {
		return blobFacts{}, err
	}
	list := slices.Collect(maps.Keys(ids))
	err := e.view.Objects().Each(ctx, list, func(id object.ID, content io.Reader) error { return e.readBlob(ctx, id, content) })
	return e.blobs[id], err
}

// listBlobs adds the unread blobs that the pending subjects bring.
func (e *examiner) listBlobs(ctx context.Context, ids object.IDSet) error {
	pending := e.pending
	e.pending = nil
	differ := treediff.New(e.view, e.view.Repo().Limits())
	for _, s := range pending {
		if s.kind == object.TypeTag {
			continue
		}
		for change, err := range incoming.Files(ctx, e.view, differ, s.kind, s.id) {
			if err != nil {
				return err
			}
			if err := e.listBlob(ctx, change, ids); err != nil {
				return err
			}
		}
	}
	return nil
}

func (e *examiner) listBlob(ctx context.Context, change treediff.Change, ids object.IDSet) error {
	id := change.New.ID
	if _, read := e.blobs[id]; read || !change.New.IsBlob() || id == change.Old.ID || ids.Has(id) {
		return nil
	}
	_, size, err := e.view.Stat(id)
	if err != nil {
		return err
	}
	mayBePointer := e.checks.has(requireLFSObjects) && size < maxPointerSize
	if !mayBePointer && (e.tooLarge(limits.Bytes(size)) || !e.deniesSecretsIn(change.Path)) {
		return nil
	}
	ids.Add(id)
	return e.memory.Add(ctx, blobMemory)
}

func (e *examiner) deniesSecretsIn(path string) bool {
	if !e.checks.has(denySecrets) {
		return false
	}
	_, allowed := e.rule.AllowSecretsIn.Find(path)
	return !allowed || path == ""
}

func (e *examiner) readBlob(ctx context.Context, id object.ID, content io.Reader) (err error) {
	var facts blobFacts
	if e.checks.has(requireLFSObjects) {
		start, err := io.ReadAll(io.LimitReader(content, maxPointerSize))
		if err == nil && len(start) < maxPointerSize {
			facts.missingLFS, err = e.MissingLFS(ctx, e.repoID, start)
		}
		if err != nil {
			return fmt.Errorf("see whether %s is an LFS pointer: %w", id, err)
		}
		content = io.MultiReader(bytes.NewReader(start), content)
	}
	if e.checks.has(denySecrets) {
		if facts.secrets, err = secrets.Scan(ctx, content); err != nil {
			return fmt.Errorf("look for secrets in %s: %w", id, err)
		}
	}
	e.blobs[id] = facts
	return nil
}
