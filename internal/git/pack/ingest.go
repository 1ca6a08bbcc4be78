package pack

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/base/throttle"
	"packd/internal/git/object"
)

// Ingester turns a stream into a pack with an index, trusting none of it.
type Ingester struct {
	FS     durable.FS
	Dir    string // an existing directory of the caller's own, which it clears after an error
	Format object.Format
	Limits limits.Limits

	// The rest is optional. Base, Check and Progress are called from several goroutines.

	// MakeDir lets a small pack stay in memory, and Dir then takes only nameless files. For any other
	// pack it is called once, and returns the directory to use instead.
	MakeDir     func() (string, error)
	Workers     int          // zero: one for each core
	MaxBytes    limits.Bytes // a bound on the stream, below Limits.PushSize
	MaxBytesErr error        // the refusal for going over it
	// Base opens an object outside the pack for a thin delta, or fails with object.ErrMissing.
	Base func(object.ID) (object.Type, int64, io.ReadCloser, error)
	// Check sees every commit, tree and tag, and must not keep the data.
	Check     func(object.ID, object.Type, []byte) error
	Inflating func(limits.Bytes) error // is told the inflated size so far, before the delta that adds to it is expanded
	Received  func()                   // the last byte has been read
	Progress  func(done, total int)
}

// Ingested describes a new pack. Its files are written but not yet synced.
type Ingested struct {
	Stem  string // the path without ".pack" or ".idx"; empty if the pack had no objects, or is in memory
	Name  string // what its files are called in a repository
	Small *Small // the pack, if it stayed in memory
	Count int    // objects received
	Bytes limits.Bytes
	Bases []object.ID   // objects appended to complete a thin pack
	Types []object.Type // by row of the index
	files []durable.File
}

// Sync makes the content of both files durable.
func (in *Ingested) Sync() error {
	if len(in.files) == 0 {
		return nil
	}
	return durable.Parallel(in.files[0].Sync, in.files[1].Sync)
}

// Open opens the pack for reading.
func (in *Ingested) Open(format object.Format) (*File, error) {
	if in.Small != nil {
		return in.Small.Open()
	}
	return Open(in.Stem, format)
}

// Close releases the descriptors that Sync uses.
func (in *Ingested) Close() {
	for _, file := range in.files {
		_ = file.Close() // Sync reports what matters
	}
	in.files = nil
}

// receivedMemory is what a push takes for each object, from here to its place in the index.
const receivedMemory = 512

const earlySyncSize = 8 * limits.MiB

// ErrTruncated reports a stream that ended inside its pack.
var ErrTruncated = errors.New("the pack ended early: the transfer was cut off")

// Ingest reads one pack. The result is never nil, so that Bytes is known after a failure too.
func (g *Ingester) Ingest(ctx context.Context, source io.Reader) (*Ingested, error) {
	result := &Ingested{}
	own := *g // ingest changes some fields
	err := own.ingest(ctx, source, result)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = ErrTruncated
	}
	if err != nil || result.Count == 0 {
		result.Close()
	}
	return result, err
}

// IngestFrom is Ingest for a pack that produce writes.
func (g *Ingester) IngestFrom(ctx context.Context, produce func(io.Writer) error) (*Ingested, error) {
	source, dest := io.Pipe()
	produced := make(chan error, 1)
	go func() {
		err := produce(dest)
		dest.CloseWithError(err)
		produced <- err
	}()
	result, err := g.Ingest(ctx, source)
	source.CloseWithError(err)
	if cause := <-produced; cause != nil {
		result.Close()
		err = cause
	}
	return result, err
}

func (g *Ingester) ingest(ctx context.Context, source io.Reader, result *Ingested) (err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	out, err := g.newOutput(ctx, result)
	if err != nil {
		return err
	}
	g.Inflating = out.watchInflating(g.Inflating)
	r := &resolver{Ingester: g, refChildren: map[object.ID]entryNum{}}
	checksum, err := r.receive(ctx, source, out, result)
	if err != nil {
		return err
	}
	if g.Received != nil {
		g.Received()
	}
	if result.Bytes > earlySyncSize {
		// Run fsync while deltas are resolved. The kernel reports a failed fsync only once, so keep its error.
		early := make(chan error, 1)
		go func() { early <- out.file.Sync() }()
		defer func() { err = cmp.Or(err, <-early) }()
	}
	region, err := out.content()
	if err != nil {
		return err
	}
	defer region.Release()
	r.entries = region.Data[:r.end]
	if err := r.resolve(ctx, checksum); err != nil {
		return err
	}
	if result.Count = len(r.objects); result.Count == 0 {
		return out.remove()
	}
	rows, err := r.sortedRows()
	if err != nil {
		return err
	}
	if result.Bases, err = r.missingBases(rows); err != nil {
		return err
	}
	if len(result.Bases) > 0 {
		if rows, checksum, err = r.fixThin(out, rows, result.Bases); err != nil {
			return err
		}
	}
	result.Name = nameOf(checksum)
	result.Types = make([]object.Type, len(rows))
	for i, row := range rows {
		result.Types[i] = row.object
	}
	if out.file == nil {
		result.Small = newSmall(g.Format, out.data, rows)
		return nil
	}
	return g.finishFiles(result, rows, checksum)
}

// finishFiles writes the index, and gives both files the names that Git looks for.
func (g *Ingester) finishFiles(result *Ingested, rows []*idxRow, checksum []byte) error {
	index, err := g.FS.Create(durable.TempName(g.Dir, "tmp_idx_"), 0o444)
	if err != nil {
		return err
	}
	result.files = append(result.files, index)
	if err := writeIdx(index, g.Format, rows, checksum); err != nil {
		return err
	}
	result.Stem = filepath.Join(g.Dir, result.Name)
	if err := g.FS.Rename(result.files[0].Name(), result.Stem+".pack"); err != nil {
		return err
	}
	return g.FS.Rename(index.Name(), result.Stem+".idx")
}

// limitedTee copies what is read, up to the size limit.
type limitedTee struct {
	*Ingester
	ctx    context.Context
	source io.Reader
	out    *output
	count  *limits.Bytes
}

func (s *limitedTee) Read(buf []byte) (int, error) {
	if err := throttle.Yield(s.ctx); err != nil {
		return 0, err
	}
	limit := s.Limits.PushSize
	if s.MaxBytes > 0 {
		limit = min(limit, s.MaxBytes)
	}
	if *s.count >= limit {
		if limit == s.MaxBytes {
			return 0, s.MaxBytesErr
		}
		return 0, limits.Exceeded("push_size", "the pack", limit)
	}
	n, err := s.out.await(s.source, buf[:min(limits.Bytes(len(buf)), limit-*s.count)])
	*s.count += limits.Bytes(n)
	if _, err := s.out.Write(buf[:n]); err != nil {
		return 0, err
	}
	return n, err
}

// receive stores the stream and notes where each entry lies. Every size limit is applied here,
// before the delta that would pass it is expanded.
func (r *resolver) receive(ctx context.Context, source io.Reader, out *output, result *Ingested) ([]byte, error) {
	scanner := NewScanner(&limitedTee{r.Ingester, ctx, source, out, &result.Bytes}, r.Format)
	defer scanner.release()
	header, err := scanner.Header()
	if err != nil {
		return nil, err
	}
	if int64(header.Count) > int64(r.Limits.PackObjects) {
		return nil, limits.Exceeded("pack_objects", fmt.Sprintf("the pack's count of %d objects", header.Count), r.Limits.PackObjects)
	}
	if header.Count > maxSmallCount {
		if err := out.moveToFile(); err != nil {
			return nil, err
		}
	}
	if err := r.scanEntries(ctx, scanner, int(header.Count)); err != nil {
		return nil, err
	}
	r.end = scanner.Offset()
	checksum, err := scanner.Checksum()
	if err != nil {
		return nil, err
	}
	if len(scanner.Rest()) > 0 {
		return checksum, out.truncate(scanner.Offset())
	}
	return checksum, out.flush()
}

func (r *resolver) checkLimits(kind Kind, size int64) error {
	r.inflated += limits.Bytes(size)
	if r.inflated > r.Limits.InflatedSize && limits.Bytes(size) <= r.Limits.ObjectSize {
		return limits.Exceeded("inflated_size", "the inflated size of the push", r.Limits.InflatedSize)
	}
	if r.Inflating != nil {
		if err := r.Inflating(r.inflated); err != nil {
			return err
		}
	}
	if kind.IsDelta() {
		kind = Kind(object.TypeBlob) // its real type is checked once its base is known
	}
	return r.checkSize(object.Type(kind), size)
}

func (g *Ingester) checkSize(kind object.Type, size int64) error {
	switch size := limits.Bytes(size); {
	case size > g.Limits.ObjectSize:
		return limits.Exceeded("object_size", "an object of "+size.String(), g.Limits.ObjectSize)
	case kind != object.TypeBlob && size > g.Limits.MetadataSize:
		return limits.Exceeded("metadata_size", fmt.Sprintf("a %s of %s", kind, size), g.Limits.MetadataSize)
	}
	return nil
}

func (r *resolver) verifyChecksum(want []byte) error {
	sum := r.Format.NewChecksum()
	hashInChunks(sum, r.entries)
	if !bytes.Equal(sum.Sum(nil), want) {
		return corrupt("its checksum does not match its content")
	}
	return nil
}

// hashInChunks lets the scheduler preempt between chunks, which it cannot do inside assembly.
func hashInChunks(sum io.Writer, data []byte) {
	for step := range slices.Chunk(data, 1<<20) {
		_, _ = sum.Write(step) // hashes never fail
	}
}
