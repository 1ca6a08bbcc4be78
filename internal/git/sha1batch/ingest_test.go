package sha1batch_test

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"testing"

	"packd/internal/base/durable"
	"packd/internal/base/limits"
	"packd/internal/git/delta"
	"packd/internal/git/object"
	"packd/internal/git/pack"
	"packd/internal/git/sha1batch"
	"packd/internal/testkit/gittest"
)

// Objects are hashed in several ways, by their type, their size and their place in a pack.
func TestACollisionRefusesItsPack(t *testing.T) {
	block := sha1batch.Attack(t)
	source := rand.NewChaCha8([32]byte{})
	harmless := func(kind object.Type, size int) []byte {
		content := make([]byte, size)
		for {
			_, _ = source.Read(content[:min(size, 32<<10)])
			if _, err := object.SHA1.NewHasher().Sum(kind, content); err == nil {
				return content
			}
		}
	}
	for name, c := range map[string]struct {
		kind          object.Type
		size, fillers int
		delta, byID   bool
	}{
		"blob":                 {kind: object.TypeBlob, size: 4000},
		"large blob":           {kind: object.TypeBlob, size: pack.LargeObject + 1},
		"large delta":          {kind: object.TypeBlob, size: pack.LargeObject + 1, delta: true},
		"delta":                {kind: object.TypeBlob, size: 4000, delta: true},
		"delta on an id":       {kind: object.TypeBlob, size: 4000, delta: true, byID: true},
		"resumed tree":         {kind: object.TypeTree, size: 9000, delta: true},
		"blob in a long pack":  {kind: object.TypeBlob, size: 4000, fillers: 300},
		"delta in a long pack": {kind: object.TypeBlob, size: 4000, fillers: 300, delta: true},
		"tree in a long pack":  {kind: object.TypeTree, size: 9000, fillers: 300, delta: true},
	} {
		for _, attack := range []bool{false, true} {
			base := harmless(c.kind, c.size)
			content := bytes.Clone(base)
			if attack {
				header := len(object.AppendHeader(nil, c.kind, int64(c.size)))
				copy(content[(c.size/64-2)*64-header:], block)
			} else {
				content[c.size-1] ^= 1
			}
			var raw gittest.RawPack
			for range c.fillers / 10 {
				raw.Object(object.TypeBlob, harmless(object.TypeBlob, 32<<10))
			}
			at := raw.Object(c.kind, base)
			switch instructions := delta.Between(base, content, 1<<30); {
			case c.byID:
				id, _ := object.SHA1.NewHasher().Sum(c.kind, base)
				raw.RefDelta(id, instructions)
			case c.delta:
				raw.OffsetDelta(at, instructions)
			default:
				raw.Object(c.kind, content)
			}
			for range c.fillers {
				raw.Object(object.TypeBlob, harmless(object.TypeBlob, 32<<10))
			}
			ingester := pack.Ingester{FS: durable.OS{}, Dir: t.TempDir(), Format: object.SHA1, Limits: limits.Default()}
			result, err := ingester.Ingest(t.Context(), bytes.NewReader(raw.Bytes()))
			result.Close()
			if attack && !errors.Is(err, object.ErrCollision) || !attack && err != nil {
				t.Errorf("%s, attack %t: %v", name, attack, err)
			}
		}
	}
}
