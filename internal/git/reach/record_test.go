package reach

import (
	"bytes"
	"hash/crc32"
	"testing"

	"packd/internal/git/object"
)

// FuzzLoad gives records a right checksum, to reach the checks behind it.
func FuzzLoad(f *testing.F) {
	b := newBatch(object.SHA1)
	id := func(n byte) object.ID { return object.SHA1.FromRaw(bytes.Repeat([]byte{n}, 20)) }
	for n := byte(0); n < 6; n += 2 {
		if n > 0 {
			b.parents = append(b.parents, b.intern(id(n-2)))
		}
		_ = b.addIntroduction(&introduction{Object: Object{ID: id(n + 1), Type: object.TypeTree}, previous: id(n - 1)})
		b.endCommit(b.intern(id(n)), b.intern(id(n+1)), int64(n))
	}
	load := func(payload []byte) *Index {
		record := le.AppendUint32(le.AppendUint64(nil, uint64(len(payload))), crc32.Checksum(payload, castagnoli))
		index, _, _ := NewIndex(object.SHA1).extendByRecords(append(record, payload...))
		return index
	}
	seed := NewIndex(object.SHA1).Extend(b).Since(0).AppendRecord(nil)[recordHeader:]
	if got := load(seed).Commits(); got != 3 {
		f.Fatalf("the seed has %d commits", got)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, payload []byte) {
		index := load(payload)
		again, _, err := NewIndex(object.SHA1).extendByRecords(index.Since(0).AppendRecord(nil))
		if err != nil || again.Commits() != index.Commits() {
			t.Fatalf("%d commits became %d: %v", index.Commits(), again.Commits(), err)
		}
		if mapped := reopen(t, fileOf(t, index)); mapped.Commits() != index.Commits() {
			t.Fatalf("%d commits became %d in a base", index.Commits(), mapped.Commits())
		}
	})
}
