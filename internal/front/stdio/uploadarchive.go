package stdio

import (
	"context"

	"packd/internal/git/archive"
)

// UploadArchive serves `git archive --remote`.
func UploadArchive(ctx context.Context, call Call) error {
	r, err := call.open(true)
	if err != nil {
		return err
	}
	defer r.Close()
	return archive.Serve(ctx, r, call.In, call.Out, archive.Options{GitDefaults: true})
}
