package archive

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"packd/internal/base/display"
	"packd/internal/base/limits"
	"packd/internal/base/observe"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
	"packd/internal/git/repo"
)

const keepAlive = 5 * time.Second

// ErrRefused matches errors that are the request's fault, not the server's.
var ErrRefused = errors.New("refused")

func refuse(cause error) error { return fmt.Errorf("%w%.0w", cause, ErrRefused) }

// UnansweredError says why a request got no slot for expensive work. Nothing has been written.
type UnansweredError struct{ Err error }

func (e UnansweredError) Error() string { return e.Err.Error() }

// Serve answers one `git archive --remote`. The client has been told of any error but an UnansweredError.
func Serve(ctx context.Context, r *repo.Repo, in io.Reader, out io.Writer, opts Options) error {
	arguments, err := ReadArguments(in)
	if err != nil {
		return errors.Join(refuse(err), pktline.SendError(out, display.Safe(err.Error())))
	}
	leave, err := throttle.Enter(ctx, throttle.Page)
	if err != nil {
		return UnansweredError{err}
	}
	defer leave()
	greeting := pktline.NewWriter(out)
	greeting.Line("ACK")
	greeting.Flush()
	if err := greeting.Send(); err != nil {
		return opts.wrap(arguments, err)
	}
	bands := pktline.NewMux(out, pktline.MaxSize)
	stop := bands.KeepAlive(keepAlive)
	err = answer(ctx, r, arguments, bands, opts)
	stop()
	if err != nil {
		fmt.Fprintf(bands.Band(pktline.BandError), "fatal: %s\n", display.Safe(opts.clientMessage(ctx, err)))
		return opts.wrap(arguments, err)
	}
	return opts.wrap(arguments, bands.Flush())
}

// contentError is a fault in the files being archived. It names only those, so the client may read it.
type contentError struct{ error }

// clientMessage words an error for the client. Internal errors may name the server's files, so their text is only logged.
func (o Options) clientMessage(ctx context.Context, err error) string {
	if o.GitDefaults || errors.Is(err, ErrRefused) || errors.As(err, new(contentError)) || errors.As(err, new(*limits.Error)) {
		return err.Error()
	}
	text := "the server could not read the repository"
	if missing, ok := errors.AsType[object.MissingError](err); ok {
		text += ": " + missing.Error()
	}
	text += "; try again, or ask its operator to look in the log"
	if id := observe.From(ctx).ID; id != "" {
		text += " for request " + string(id)
	}
	return text
}

// wrap names the request in an error for the server's log. Under GitDefaults the error goes to
// the client's standard error instead, and stays as it is.
func (o Options) wrap(arguments []string, err error) error {
	if err == nil || o.GitDefaults || errors.Is(err, ErrRefused) {
		return err
	}
	return fmt.Errorf("send the archive of %.200q: %w", strings.Join(arguments, " "), err)
}

func answer(ctx context.Context, r *repo.Repo, arguments []string, bands *pktline.Mux, opts Options) error {
	request, err := parseRequest(arguments)
	if err != nil {
		return refuse(err)
	}
	view, err := r.Snapshot()
	if err != nil {
		return err
	}
	defer view.Close()
	if request.List {
		return listFormats(view, bands.Band(pktline.BandData), opts)
	}
	archive, err := Prepare(ctx, view, request, opts)
	if err != nil {
		return err
	}
	return archive.Write(ctx, bands.Band(pktline.BandData), bands.Band(pktline.BandProgress))
}

func listFormats(view *repo.Snapshot, out io.Writer, opts Options) error {
	settings, err := loadSettings(view, opts.GitDefaults)
	if err != nil {
		return err
	}
	for _, format := range settings.formats() {
		if _, err := fmt.Fprintln(out, format); err != nil {
			return err
		}
	}
	return nil
}
