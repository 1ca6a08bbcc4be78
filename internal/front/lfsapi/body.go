package lfsapi

import (
	"io"

	"packd/internal/host"
)

// body returns the request's body. Its end is an error if the caller has lost access while it arrived.
func (c *call) body() io.Reader { return io.MultiReader(c.r.Body, accessCheck{c}) }

// accessCheck is an empty reader that fails once the caller's access has ended.
type accessCheck struct{ *call }

func (c accessCheck) Read([]byte) (int, error) {
	if err := c.recheck(); err != nil {
		return 0, err
	}
	return 0, io.EOF
}

// recheck brings the caller up to date, and checks again any role that open has required.
func (c *call) recheck() (err error) {
	if c.caller, err = c.host.CurrentCaller(c.ctx, c.caller, c.path); err != nil || c.repoID == "" {
		return err
	}
	return c.host.Recheck(c.ctx, host.Admission{Caller: c.caller, Path: c.path, Repo: c.repoID, Need: c.need})
}
