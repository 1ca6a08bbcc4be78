package lfsapi

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"path"
	"strconv"
	"strings"
	"time"

	"packd/internal/base/display"
	"packd/internal/base/ident"
	"packd/internal/base/limits"
	"packd/internal/base/perm"
	"packd/internal/base/throttle"
	"packd/internal/host"
	"packd/internal/records/lfs"
)

const (
	maxLocksPerPage = 1000
	maxLockPath     = 2048
	lockMemory      = 3*maxLockPath + 256 // as read, and as JSON
)

type lockOwner struct {
	Name ident.User `json:"name"`
}

type lockJSON struct {
	ID       lfs.LockID `json:"id,string"`
	Path     string     `json:"path"`
	LockedAt time.Time  `json:"locked_at"`
	Owner    lockOwner  `json:"owner"`
}

func describe(lock lfs.Lock) lockJSON {
	return lockJSON{lock.ID, lock.Path, lock.LockedAt.UTC(), lockOwner{lock.Owner}}
}

type lockResponse struct {
	Lock    lockJSON `json:"lock"`
	Message string   `json:"message,omitempty"`
}

func (c *call) serveLocks(parts []string) error {
	switch post := c.r.Method == http.MethodPost; {
	case c.r.Method == http.MethodGet && len(parts) == 0:
		return c.listLocks()
	case post && len(parts) == 0:
		return c.lock()
	case post && len(parts) == 1 && parts[0] == "verify":
		return c.verifyLocks()
	case post && len(parts) == 2 && parts[1] == "unlock":
		return c.unlock(parts[0])
	}
	return errNoRoute
}

func (c *call) lock() error {
	var request struct {
		Path string `json:"path"`
	}
	if err := c.decodeFor(perm.Write, &request); err != nil {
		return err
	}
	file := path.Clean(request.Path)
	if len(file) > maxLockPath || file == "." || path.IsAbs(file) || strings.HasPrefix(file+"/", "../") || display.Safe(file) != file {
		return host.Refuse(host.BadRequest, "%.100q is not the path of a file in a repository", request.Path)
	}
	lock, err := c.store.Lock(c.ctx, c.repoID, file, c.caller.User.Name)
	if errors.Is(err, lfs.ErrLocked) {
		return c.reply(http.StatusConflict, lockResponse{describe(lock), fmt.Sprintf("%s is already locked by %s", file, lock.Owner)})
	} else if err != nil {
		return err
	}
	return c.reply(http.StatusCreated, lockResponse{Lock: describe(lock)})
}

func (c *call) unlock(id string) error {
	var request struct {
		Force bool `json:"force"`
	}
	if err := c.decodeFor(perm.Write, &request); err != nil {
		return err
	}
	found, err := c.findLock(id)
	if err != nil {
		return err
	}
	if len(found) == 0 {
		return host.Refuse(host.NotFound, "there is no such lock")
	}
	lock := found[0]
	if !lock.HeldBy(c.caller.User.Name) && (!request.Force || c.require(perm.Admin) != nil) {
		return host.Refuse(host.Denied, "%s is locked by %s: only they can unlock it, or an admin with --force", lock.Path, lock.Owner)
	}
	if err := c.store.Unlock(c.ctx, c.repoID, lock.ID); err != nil {
		return err
	}
	return c.reply(http.StatusOK, lockResponse{Lock: describe(lock)})
}

func (c *call) findLock(text string) ([]lfs.Lock, error) {
	id, _ := strconv.ParseInt(text, 10, 64) // no lock has the id 0
	found, err := c.store.Locks(c.ctx, c.repoID, lfs.LockQuery{From: lfs.LockID(id), Limit: 1})
	if len(found) == 0 || found[0].ID != lfs.LockID(id) {
		return nil, err
	}
	return found, nil
}

// page returns some locks, and the cursor of the next page if there is one.
func (c *call) page(file, cursor string, limit int) (locks []lfs.Lock, next string, err error) {
	from, err := strconv.ParseInt(cmp.Or(cursor, "0"), 10, 64)
	if err != nil || display.Safe(file) != file {
		return nil, "", host.Refuse(host.BadRequest, "the cursor or the path is not valid")
	}
	if limit <= 0 || limit > maxLocksPerPage {
		limit = maxLocksPerPage
	}
	if _, err := throttle.Reserve(c.ctx, limits.Bytes(limit)*lockMemory); err != nil {
		return nil, "", err
	}
	locks, err = c.store.Locks(c.ctx, c.repoID, lfs.LockQuery{Path: file, From: lfs.LockID(from), Limit: limit + 1})
	if len(locks) > limit {
		return locks[:limit], strconv.FormatInt(int64(locks[limit].ID), 10), nil
	}
	return locks, "", err
}

func (c *call) listLocks() error {
	if err := c.require(perm.Read); err != nil {
		return err
	}
	response := struct {
		Locks []lockJSON `json:"locks"`
		Next  string     `json:"next_cursor,omitempty"`
	}{Locks: []lockJSON{}}
	var locks []lfs.Lock
	var err error
	if query := c.r.URL.Query(); query.Get("id") != "" {
		locks, err = c.findLock(query.Get("id"))
	} else {
		limit, _ := strconv.Atoi(query.Get("limit"))
		locks, response.Next, err = c.page(query.Get("path"), query.Get("cursor"), limit)
	}
	if err != nil {
		return err
	}
	for _, lock := range locks {
		response.Locks = append(response.Locks, describe(lock))
	}
	return c.replyLong(func(out io.Writer) error { return json.NewEncoder(out).Encode(response) })
}

// verifyLocks is asked before a push, which the client halts if it changes a file in "theirs".
func (c *call) verifyLocks() error {
	var request struct {
		Cursor string `json:"cursor"`
		Limit  int    `json:"limit"`
	}
	response := struct {
		Ours   []lockJSON `json:"ours"`
		Theirs []lockJSON `json:"theirs"`
		Next   string     `json:"next_cursor,omitempty"`
	}{Ours: []lockJSON{}, Theirs: []lockJSON{}}
	if c.startsRepository() {
		return c.reply(http.StatusOK, response)
	}
	if err := c.decodeFor(perm.Write, &request); err != nil {
		return err
	}
	locks, next, err := c.page("", request.Cursor, request.Limit)
	if err != nil {
		return err
	}
	for _, lock := range locks {
		if lock.HeldBy(c.caller.User.Name) {
			response.Ours = append(response.Ours, describe(lock))
		} else {
			response.Theirs = append(response.Theirs, describe(lock))
		}
	}
	response.Next = next
	return c.replyLong(func(out io.Writer) error { return json.NewEncoder(out).Encode(response) })
}
