package odb

import (
	"bytes"
	"fmt"
	"io"
	"path/filepath"
	"runtime"
	"testing"

	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

// The versions do not fit in the cache, and are asked for from the end of their chain.
func TestEachExpandsEveryDeltaOnce(t *testing.T) {
	const versions, size = 200, 512 << 10
	git, stored := gittest.Init(t, "--bare"), new(gittest.RawPack)
	common := bytes.Repeat([]byte("x"), size)
	var ids []object.ID
	numbers := map[object.ID]string{}
	base := stored.Object(object.TypeBlob, append(common, "000"...))
	for i := range versions {
		number := fmt.Sprintf("%03d", i)
		id := gittest.Objects{}.Add(object.TypeBlob, string(common)+number)
		ids, numbers[id] = append([]object.ID{id}, ids...), number
		if i > 0 {
			next := stored.OffsetDelta(base, gittest.Delta(size+3, size+3, gittest.Copy(0, size), gittest.Insert(number)))
			if i%10 != 0 { // the others end a branch
				base = next
			}
		}
	}
	git.Pipe(stored.Bytes(), "index-pack", "--stdin")
	store := Open(filepath.Join(git.Dir, "objects"), ids[0].Format())
	defer store.Close()
	view, err := store.View()
	if err != nil {
		t.Fatal(err)
	}
	defer view.Close()

	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	content := make([]byte, size+3)
	err = view.Each(t.Context(), ids, func(id object.ID, in io.Reader) error {
		_, err := io.ReadFull(in, content)
		if !bytes.HasPrefix(content, common) || string(content[size:]) != numbers[id] {
			t.Errorf("version %q ends in %q", numbers[id], content[size:])
		}
		delete(numbers, id)
		return err
	})
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; err != nil || len(numbers) > 0 || allocated > versions*size*5/4 {
		t.Errorf("%d bytes allocated, %d versions left out, %v", allocated, len(numbers), err)
	}
}
