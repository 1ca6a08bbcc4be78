package fetch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"packd/internal/git/object"
	"packd/internal/git/pktline"
	"packd/internal/git/reach"
	"packd/internal/git/repo"
)

// packJob is a pack that a reader has been found entitled to.
type packJob struct {
	// admit waits for a turn to build. Its release may be called more than once.
	admit func(context.Context) (release func(), err error)
	build func(ctx context.Context, pack, progress io.Writer) error
}

// notAdmitted carries the error of Options.Admit.
type notAdmitted struct{ error }

func (s *session) admit(ctx context.Context) (release func(), err error) {
	if s.Admit == nil {
		return func() {}, nil
	}
	if release, err = s.Admit(ctx); err != nil {
		return nil, notAdmitted{err}
	}
	return sync.OnceFunc(release), nil
}

// sendPack ends a fetch: it sends the lines that are waiting, then the pack.
func (s *session) sendPack(ctx context.Context, v *view, r *request, edge *shallowEdge, common []object.ID) error {
	if s.GitDefaults && hasPackObjectsHook(v.Config) {
		return refuse("this server does not support uploadpack.packObjectsHook; remove that setting")
	}
	pack, patterns, err := v.packRequest(ctx, r, edge, common)
	if err != nil {
		return err
	}
	job := packJob{admit: s.admit, build: func(ctx context.Context, data, progress io.Writer) error {
		pack.Progress = progress
		err := v.WritePack(ctx, data, pack)
		if errors.Is(err, object.ErrMissing) && v.Partial() {
			return fmt.Errorf("%w: the repository is a partial clone, and is served with lazy fetching disabled", err)
		}
		return err
	}}
	client := s.newRecipient(r, v.keepAlive)
	defer client.silence()
	if s.Cache != nil {
		err = s.Cache.deliver(ctx, v.keyOf(&pack, patterns), job, client)
	} else {
		err = deliverAlone(ctx, job, client)
	}
	client.silence()
	if err != nil || client.mux == nil {
		return err
	}
	return client.mux.Flush()
}

func (v *view) packRequest(ctx context.Context, r *request, edge *shallowEdge, common []object.ID) (pack repo.PackRequest, patterns []object.ID, err error) {
	pack = repo.PackRequest{OfsDelta: r.ofsDelta, Thin: r.thin, Query: reach.Query{
		Wants:         r.wants,
		Haves:         distinct(slices.Concat(common, edge.unshallow)),
		ClientShallow: edge.client,
		Boundary:      edge.shallow,
	}}
	for _, id := range edge.unshallow {
		node, err := v.Node(id)
		if err != nil {
			return pack, nil, err
		}
		pack.Wants = append(pack.Wants, node.Parents...)
	}
	if r.includeTag {
		if pack.Tags, err = v.tagsToInclude(); err != nil {
			return pack, nil, err
		}
	}
	pack.Filter, patterns, err = v.resolveFilter(ctx, r.filter)
	return pack, patterns, err
}

// deliverAlone builds a pack straight into the client's connection.
func deliverAlone(ctx context.Context, job packJob, client *recipient) error {
	release, err := job.admit(ctx)
	if err != nil {
		return err
	}
	defer release()
	if err := client.begin(); err != nil {
		return err
	}
	return job.build(ctx, writerFunc(func(data []byte) (int, error) {
		release()
		return client.data.Write(data)
	}), client.progress)
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(data []byte) (int, error) { return f(data) }

// recipient is the client's end of a pack.
type recipient struct {
	data     io.Writer
	progress io.Writer // nil if the client wants none

	out           *reply
	mux           *pktline.Mux // nil for a bare pack
	keepAlive     time.Duration
	stopKeepAlive func()
}

func (s *session) newRecipient(r *request, keepAlive time.Duration) *recipient {
	client := &recipient{data: s.out, progress: s.Stderr, out: s.out, keepAlive: keepAlive}
	if r.bandSize > 0 {
		client.mux = pktline.NewMux(s.out, r.bandSize)
		client.data = client.mux.Band(pktline.BandData)
		client.progress = client.mux.Band(pktline.BandProgress)
	}
	if r.noProgress {
		client.progress = nil
	}
	return client
}

// begin sends the lines that come before the pack.
func (c *recipient) begin() error {
	c.out.pack = io.Discard
	if err := c.out.Send(); err != nil || c.mux == nil {
		return err
	}
	c.out.pack = c.mux.Band(pktline.BandError)
	c.stopKeepAlive = c.mux.KeepAlive(c.keepAlive)
	return nil
}

// silence stops the keepalives.
func (c *recipient) silence() {
	if c.stopKeepAlive != nil {
		c.stopKeepAlive()
	}
}
