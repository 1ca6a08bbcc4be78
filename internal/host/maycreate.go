package host

import (
	"context"

	"packd/internal/base/ident"
)

// MayCreate reports whether there is no repository at path, and a push by the caller would make one.
func (h *Host) MayCreate(ctx context.Context, c Caller, path ident.Repo) bool {
	if c.mayCreate(path) != nil {
		return false
	}
	exists, err := h.Exists(ctx, path)
	return err == nil && !exists
}
