package lfsapi

import (
	"context"
	"errors"
	"net/http"
	"os"
	"strconv"
	"time"

	"packd/internal/base/filestamp"
	"packd/internal/base/limits"
	"packd/internal/base/perm"
	"packd/internal/base/throttle"
	"packd/internal/git/repo"
	"packd/internal/host"
	"packd/internal/records/lfs"
)

func (c *call) download(name string) error {
	if err := c.require(perm.Read); err != nil {
		return err
	}
	oid, err := lfs.ParseOID(name)
	if err != nil {
		return host.Refuse(host.NotFound, "%v", err)
	}
	content, err := c.store.Read(c.ctx, c.repoID, oid)
	if errors.Is(err, lfs.ErrMissing) {
		return host.Refuse(host.NotFound, "%v", err)
	} else if err != nil {
		return err
	}
	defer content.Close()
	header := c.w.Header()
	header.Set("Content-Type", "application/octet-stream")
	header.Set("X-Content-Type-Options", "nosniff")
	header.Set("ETag", `"`+string(oid)+`"`)
	http.ServeContent(c.w, c.r, "", time.Time{}, content)
	return nil
}

// uploadMemory is for the buffers of one upload.
const uploadMemory = 512 * limits.KiB

// upload takes the size from the URL, since a proxy may pass the body on without its length.
func (c *call) upload(oid, sizeText string) error {
	r, err := c.open(perm.Write)
	if err != nil {
		return err
	}
	defer r.Close()
	allowed, err := uploadLimitsOf(r.Repo)
	if err != nil {
		return err
	}
	allowed.MeasureGit = func(ctx context.Context) (limits.Bytes, error) {
		if _, err := os.Stat(r.Dir()); filestamp.IsAbsent(err) { // it was renamed during the upload
			return allowed.Git, nil
		}
		return r.DiskUsage(ctx)
	}
	size, err := strconv.ParseInt(sizeText, 10, 64)
	if err != nil {
		return errNoRoute
	}
	pointer, err := objectSpec{oid, limits.Bytes(size)}.check()
	if err != nil {
		return host.Refuse(host.BadRequest, "%v", err)
	}
	if err := allowed.checkSize(pointer); err != nil {
		return err
	}
	if _, err := throttle.Reserve(c.ctx, uploadMemory); err != nil {
		return err
	}
	err = c.store.Write(c.ctx, c.repoID, pointer, c.body(), allowed.Quota)
	if errors.Is(err, lfs.ErrMismatch) {
		return host.Refuse(host.BadRequest, "%v", err)
	}
	if errors.Is(err, lfs.ErrRepoDeleted) { // err may also name content that could not be deleted
		return &host.Refusal{Kind: host.NotFound, Message: lfs.ErrRepoDeleted.Error(), Cause: err}
	}
	return refuseIfTruncated(err)
}

// uploadLimits is what a caller may upload to a repository.
type uploadLimits struct {
	lfs.Quota
	each limits.Bytes // limits.push_size
}

func (c *call) authorizeUpload() (uploadLimits, error) {
	r, err := c.open(perm.Write)
	if err != nil {
		return uploadLimits{}, err
	}
	defer r.Close()
	return uploadLimitsOf(r.Repo)
}

func uploadLimitsOf(r *repo.Repo) (uploadLimits, error) {
	view, err := r.Snapshot()
	if err != nil {
		return uploadLimits{}, err
	}
	defer view.Close()
	return uploadLimits{lfs.Quota{Limit: r.Limits().RepoQuota, Git: view.Size()}, r.Limits().PushSize}, nil
}

func (a uploadLimits) checkSize(p lfs.Pointer) error {
	if p.Size > a.each {
		return limits.Exceeded("push_size", "the LFS object", a.each)
	}
	return nil
}
