package lfsapi

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"

	"packd/internal/base/limits"
	"packd/internal/base/perm"
	"packd/internal/base/throttle"
	githttp "packd/internal/front/http"
	"packd/internal/host"
	"packd/internal/records/lfs"
)

type operation string

const (
	download operation = "download"
	upload   operation = "upload"
)

func parseOperation(name string) (operation, error) {
	if op := operation(name); op == download || op == upload {
		return op, nil
	}
	return "", host.Refuse(host.BadRequest, "the operation must be download or upload, not %.40q", name)
}

func (op operation) role() perm.Role {
	if op == upload {
		return perm.Write
	}
	return perm.Read
}

// objectSpec is an object as the client names it, not yet checked.
type objectSpec struct {
	OID  string       `json:"oid"`
	Size limits.Bytes `json:"size"`
}

type batchRequest struct {
	Operation string       `json:"operation"`
	Transfers []string     `json:"transfers"`
	HashAlgo  string       `json:"hash_algo"`
	Objects   []objectSpec `json:"objects"`
}

func (r batchRequest) validOIDs() (oids []lfs.OID) {
	for _, spec := range r.Objects {
		if oid, err := lfs.ParseOID(spec.OID); err == nil {
			oids = append(oids, oid)
		}
	}
	return oids
}

type objectAnswer struct {
	objectSpec
	Actions       map[operation]*action `json:"actions,omitempty"`
	Authenticated bool                  `json:"authenticated,omitempty"`
	Error         *objectError          `json:"error,omitempty"`
}

// objectError fails one object and leaves the rest of the batch alone.
type objectError struct {
	Code    int    `json:"code"`
	Message string `json:"message"`
}

func (e *objectError) Error() string { return e.Message }

// planner decides what a client has to do for each object of a batch.
type planner struct {
	*call
	op      operation
	login   *ticket // for the links; nil for an anonymous caller
	allowed uploadLimits
	total   limits.Bytes // of the repository's objects, once the uploads planned so far are done
	sizes   map[lfs.OID]lookup
	planned map[lfs.Pointer]bool // uploads that total counts
}

type lookup struct {
	size limits.Bytes
	err  error
}

func (c *call) batch() error {
	unreadable := c.require(perm.Read)
	if unreadable != nil && !c.startsRepository() {
		return unreadable
	}
	if err := throttle.Admit(c.ctx, c.caller.User.Name); err != nil {
		return err
	}
	var request batchRequest
	if err := c.decode(&request); err != nil {
		return err
	}
	if len(request.Objects) > maxObjects {
		return errTooMany
	}
	if unreadable != nil && operation(request.Operation) == download {
		return unreadable
	}
	plan, err := c.newPlanner(request)
	if err != nil {
		return err
	}
	if plan.login, err = c.linkTicket(plan.op); err != nil {
		return err
	}
	return c.replyLong(func(out io.Writer) error { return plan.writeAnswers(out, request) })
}

// writeAnswers encodes one object at a time, since a link is many times longer than what asked for it.
func (p *planner) writeAnswers(out io.Writer, request batchRequest) error {
	text := []byte(`{"transfer":"basic","hash_algo":"sha256","objects":[`)
	for i, spec := range request.Objects {
		answer, err := p.answer(spec, request.HashAlgo)
		if err != nil {
			return err
		}
		if i > 0 {
			text = append(text, ',')
		}
		if _, err := out.Write(append(text, answer...)); err != nil {
			return err
		}
		text = text[:0]
	}
	_, err := out.Write(append(text, "]}\n"...))
	return err
}

func (p *planner) answer(spec objectSpec, hash string) ([]byte, error) {
	if err := throttle.Yield(p.ctx); err != nil {
		return nil, err
	}
	answer := objectAnswer{objectSpec: spec}
	next, err := p.object(spec, hash)
	if err != nil && !errors.As(err, &answer.Error) {
		return nil, err
	}
	if next != nil {
		answer.Authenticated = p.login != nil
		answer.Actions = map[operation]*action{p.op: next}
	}
	return json.Marshal(answer)
}

// size looks each object up once.
func (p *planner) size(oid lfs.OID) (limits.Bytes, error) {
	found, ok := p.sizes[oid]
	if !ok {
		found.size, found.err = p.store.Size(p.ctx, p.repoID, oid)
		p.sizes[oid] = found
	}
	return found.size, found.err
}

func (c *call) newPlanner(request batchRequest) (*planner, error) {
	op, err := parseOperation(request.Operation)
	if err != nil {
		return nil, err
	}
	if len(request.Transfers) > 0 && !slices.Contains(request.Transfers, "basic") {
		return nil, host.Refuse(host.BadRequest, "this server has only the basic transfer adapter")
	}
	if op == download {
		return &planner{call: c, op: op, sizes: map[lfs.OID]lookup{}}, nil
	}
	// Content is uploaded before the push that would create the repository.
	if c.mayUpload() {
		if err := c.host.CreateIfMissing(c.ctx, c.caller, c.path); err != nil {
			return nil, err
		}
	}
	allowed, err := c.authorizeUpload()
	if err != nil {
		return nil, err
	}
	if err := c.store.Freshen(c.ctx, c.repoID, request.validOIDs()...); err != nil {
		return nil, err
	}
	total, err := c.store.Usage(c.ctx, c.repoID)
	return &planner{call: c, op: op, allowed: allowed, total: total, sizes: map[lfs.OID]lookup{}, planned: map[lfs.Pointer]bool{}}, err
}

// startsRepository reports whether the request is part of a push that may create its repository.
func (c *call) startsRepository() bool {
	return c.mayUpload() && c.host.MayCreate(c.ctx, c.caller, c.path)
}

// mayUpload is false for a ticket for downloads.
func (c *call) mayUpload() bool { return c.ticket == nil || c.ticket.Upload }

// object returns no action for an upload that the server has no need of.
func (p *planner) object(spec objectSpec, hash string) (*action, error) {
	if hash != "" && hash != "sha256" {
		return nil, &objectError{http.StatusConflict, "objects must be named by sha256"}
	}
	pointer, err := spec.check()
	if err != nil {
		return nil, &objectError{http.StatusUnprocessableEntity, err.Error()}
	}
	size, err := p.size(pointer.OID)
	switch missing := errors.Is(err, lfs.ErrMissing); {
	case missing && p.op == upload:
		return p.planUpload(pointer)
	case missing:
		return nil, &objectError{http.StatusNotFound, err.Error()}
	case err != nil:
		return nil, err
	case size != pointer.Size:
		return nil, &objectError{http.StatusUnprocessableEntity, fmt.Sprintf("the object has %d bytes, not %d", size, pointer.Size)}
	case p.op == download:
		return p.action(string(pointer.OID)), nil
	}
	return nil, nil
}

func (p *planner) planUpload(pointer lfs.Pointer) (*action, error) {
	link := fmt.Sprintf("%s/%d", pointer.OID, pointer.Size)
	if p.planned[pointer] {
		return p.action(link), nil
	}
	err := p.allowed.checkSize(pointer)
	if err == nil {
		err = p.allowed.Check(p.total + pointer.Size)
	}
	if err != nil {
		host.Record(p.ctx, err)
		return nil, &objectError{http.StatusRequestEntityTooLarge, err.Error()}
	}
	p.total += pointer.Size
	p.planned[pointer] = true
	return p.action(link), nil
}

func (s objectSpec) check() (lfs.Pointer, error) {
	oid, err := lfs.ParseOID(s.OID)
	if err == nil && s.Size < 0 {
		err = errors.New("the size is negative")
	}
	return lfs.Pointer{OID: oid, Size: s.Size}, err
}

// linkTicket returns the login for a batch's links, since a client sends its own only to the address
// that it knows. A ticket is never renewed.
func (c *call) linkTicket(op operation) (*ticket, error) {
	if c.ticket != nil || c.caller.Anonymous() {
		return c.ticket, nil
	}
	return c.newTicket(c.caller, c.path, op)
}

func (p *planner) action(object string) *action {
	href := githttp.BaseURL(p.r).String() + p.path.URLPath() + ".git" + route + "/objects/" + object
	if p.login == nil {
		return &action{Href: href}
	}
	return p.login.action(href)
}
