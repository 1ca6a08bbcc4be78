package fetch

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"packd/internal/base/throttle"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
	"packd/internal/git/reach"
	"packd/internal/git/repo"
)

// packJob builds a pack that the reader is authorized to fetch.
type packJob struct {
	// admit waits for a slot to build in. Its release may be called more than once.
	admit func(context.Context) (release func(), err error)
	build func(ctx context.Context, pack, progress io.Writer) error
}

func enterSlot(ctx context.Context) (release func(), err error) {
	return throttle.Enter(ctx, throttle.Transfer)
}

// RecipientMemory is a segment that was read from a spool's file, and the same in side-band packets.
const RecipientMemory = 2 * maxSegment

// sendPack ends a fetch: it sends the lines that are waiting, then the pack.
func (s *session) sendPack(ctx context.Context, v *view, r *request, info *shallowInfo, common []object.ID) error {
	if s.GitDefaults && hasPackObjectsHook(v.Config) {
		return refuse("this server does not support uploadpack.packObjectsHook; remove that setting")
	}
	pack, patterns, err := v.packRequest(ctx, r, info, common)
	if err != nil {
		return err
	}
	job := packJob{admit: enterSlot, build: func(ctx context.Context, data, progress io.Writer) error {
		ctx, release := throttle.WithScope(ctx) // the pack may be built long before its client has read it
		defer release()
		pack.Progress = progress
		err := v.WritePack(ctx, data, pack)
		if errors.Is(err, object.ErrMissing) && v.Partial() {
			return fmt.Errorf("%w: the repository is a partial clone, and is served with lazy fetching disabled", err)
		}
		return err
	}}
	if _, err := throttle.Reserve(ctx, RecipientMemory); err != nil {
		return err
	}
	client := s.newRecipient(r, v.keepAlive)
	defer client.stopKeepAlive()
	if s.Cache != nil {
		err = s.Cache.deliver(ctx, v.keyOf(throttle.IsPaced(ctx), &pack, patterns), job, client)
	} else {
		err = deliverUncached(ctx, job, client)
	}
	client.stopKeepAlive()
	if err != nil || client.mux == nil {
		return err
	}
	return client.mux.Flush()
}

func (v *view) packRequest(ctx context.Context, r *request, info *shallowInfo, common []object.ID) (pack repo.PackRequest, patterns []object.ID, err error) {
	pack = repo.PackRequest{OfsDelta: r.ofsDelta, Thin: r.thin, Query: reach.Query{
		Wants:         r.wants.ids,
		Haves:         distinct(slices.Concat(common, info.unshallow)),
		ClientShallow: info.client,
		Boundary:      info.shallow,
	}}
	for _, id := range info.unshallow {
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

// deliverUncached builds a pack straight into the client's connection.
func deliverUncached(ctx context.Context, job packJob, client *recipient) error {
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

	out       *reply
	mux       *pktline.Mux // nil for a bare pack
	keepAlive time.Duration
	stop      func()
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
	c.out.packErrors = io.Discard
	if err := c.out.Send(); err != nil || c.mux == nil {
		return err
	}
	c.out.packErrors = c.mux.Band(pktline.BandError)
	c.stop = c.mux.KeepAlive(c.keepAlive)
	return nil
}

// stopKeepAlive may be called more than once.
func (c *recipient) stopKeepAlive() {
	if c.stop != nil {
		c.stop()
	}
}
