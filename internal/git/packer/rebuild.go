package packer

import (
	"context"
	"runtime"
	"slices"

	"packd/internal/base/limits"
	"packd/internal/base/lru"
	"packd/internal/base/throttle"
	"packd/internal/git/delta"
	"packd/internal/git/object"
	"packd/internal/git/odb"
	"packd/internal/git/pack"
)

// encodingKey is an object with the bases that it may be a delta on. Ids name content, so the cached entry
// is valid for every repository, and reveals no object that the reader may not fetch.
type encodingKey struct {
	id    object.ID
	bases [3]object.ID
}

func (r *encodingKey) addBase(base object.ID) {
	if !slices.Contains(r.bases[:], base) {
		r.bases[slices.IndexFunc(r.bases[:], object.ID.IsZero)] = base
	}
}

// encoded is a new entry.
type encoded struct {
	header   pack.Entry
	deflated []byte
}

const (
	encodedBudget   = 128 << 20
	encodedOverhead = 384

	minDeltaSize  = 64      // below this, naming a base costs more than it saves
	maxAheadSize  = 1 << 20 // larger objects are not rebuilt ahead of the writer, which bounds memory
	rebuildsAhead = 32
	smallEnough   = 128 // no other base is tried once a delta is this many times smaller than its object
)

var (
	encodings = lru.New[encodingKey, *encoded](encodedBudget)
	// encoders bounds the objects that all requests together hold inflated.
	encoders = make(chan struct{}, 2*runtime.GOMAXPROCS(0))
)

// rebuild is an object that cannot be copied as it is stored.
type rebuild struct {
	encodingKey
	depth  int
	result *encoded // nil if it is left for the writer
	err    error
	ready  chan struct{}         // nil if the result was cached
	memory *throttle.Reservation // for result; nil if it was cached
}

// encodingMemory is what encoding an object takes: its content, a base with its index, and the result.
func encodingMemory(size int64) limits.Bytes { return 4 * limits.Bytes(size) }

// encodeAhead leaves a large object to the writer, and any other if memory is short.
func (r *rebuild) encodeAhead(ctx context.Context, objects *odb.View) (*encoded, error) {
	kind, size, err := objects.Stat(r.id)
	if err != nil || size > maxAheadSize || !r.memory.TryAdd(encodingMemory(size)) {
		return nil, err
	}
	return r.encode(ctx, objects, kind)
}

// encodeNow returns nil for an object that must be streamed.
func (r *rebuild) encodeNow(ctx context.Context, objects *odb.View, memory *throttle.Reservation) (*encoded, error) {
	kind, size, err := objects.Stat(r.id)
	if err != nil {
		return nil, err
	}
	need := encodingMemory(size)
	tooLarge := size > pack.LargeObject || throttle.Pageable(ctx, need) < need
	if tooLarge {
		need = throttle.Pageable(ctx, objects.StreamMemory(r.id))
	}
	if err := memory.Add(ctx, need); err != nil || tooLarge {
		return nil, err
	}
	return r.encode(ctx, objects, kind)
}

func (r *encodingKey) encode(ctx context.Context, objects *odb.View, kind object.Type) (*encoded, error) {
	select {
	case encoders <- struct{}{}:
		defer func() { <-encoders }()
	case <-ctx.Done():
		return nil, ctx.Err()
	}
	if result, ok := encodings.Get(*r); ok {
		return result, nil
	}
	buffers := pack.NewBuffers()
	defer buffers.Release()
	content, err := objects.ReadInto(buffers, r.id, kind)
	if err != nil {
		return nil, err
	}
	var result *encoded
	whole := encodingKey{id: r.id}
	if base, instructions := r.bestDelta(objects, kind, content); instructions != nil {
		result = newEncoded(pack.Entry{Kind: pack.RefDelta, BaseID: base}, instructions)
	} else if result, _ = encodings.Get(whole); result == nil {
		result = newEncoded(pack.Entry{Kind: pack.Kind(kind)}, content)
		encodings.Add(whole, result, result.cost())
	}
	encodings.Add(*r, result, result.cost())
	return result, nil
}

func newEncoded(header pack.Entry, data []byte) *encoded {
	header.Size = int64(len(data))
	return &encoded{header, pack.Deflate(data, effortFor(header))}
}

// effortFor spares small data the better compressor, which takes longer to set up than to run.
func effortFor(entry pack.Entry) pack.Effort {
	switch {
	case entry.Size <= 128:
		return pack.Stored
	case entry.Size <= 2<<10, entry.Kind.IsDelta() && entry.Size <= 16<<10:
		return pack.Quick
	}
	return pack.Balanced
}

func (e *encoded) cost() int64 { return int64(len(e.deflated)) + encodedOverhead }

func (r *encodingKey) bestDelta(objects *odb.View, kind object.Type, content []byte) (base object.ID, best []byte) {
	limit := len(content)*2/3 - r.id.Format().Size()
	buffers := pack.NewBuffers()
	defer buffers.Release()
	for _, candidate := range r.bases {
		if candidate.IsZero() || len(content) < minDeltaSize || limit < minDeltaSize/2 {
			break
		}
		if _, size, err := objects.Stat(candidate); err != nil || size > pack.LargeObject {
			continue
		}
		data, err := objects.ReadInto(buffers, candidate, kind)
		if err != nil {
			continue // the object can be sent without this base
		}
		if instructions := delta.Between(data, content, limit); instructions != nil {
			base = candidate
			best = instructions
			limit = len(instructions) - 1
		}
		if best != nil && len(best) <= len(content)/smallEnough {
			break
		}
	}
	return base, best
}
