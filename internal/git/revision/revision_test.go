package revision

import (
	"errors"
	"path/filepath"
	"strconv"
	"testing"

	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/testkit/gittest"
)

func TestHiddenObjectsMakeNoAbbreviationAmbiguous(t *testing.T) {
	git := gittest.Init(t)
	git.Commit("a", "text")
	var alike []object.ID
	objects, byPrefix := gittest.Objects{}, map[string][]object.ID{}
	for i := 0; len(alike) < 3; i++ {
		id := objects.Add(object.TypeBlob, strconv.Itoa(i))
		alike = append(byPrefix[id.String()[:4]], id)
		byPrefix[id.String()[:4]] = alike
	}
	for i, id := range alike {
		git.Store(gittest.Objects{id: objects[id]})
		git.Git("update-ref", "refs/tags/"+strconv.Itoa(i), id.String())
	}
	resolver := open(t, filepath.Join(git.Dir, ".git"))
	prefix := alike[0].String()[:4]

	for i, want := range alike {
		resolver.Scope = refs.Scope{}.Hide("refs/tags").Hide("!refs/tags/" + strconv.Itoa(i))
		if got, err := resolver.Resolve(t.Context(), prefix); err != nil || got != want {
			t.Errorf("with only %s visible: %s, %v", want, got, err)
		}
	}
	for _, hidden := range []string{"refs/tags", "refs/tags/0"} {
		resolver.Scope = refs.Scope{}.Hide(hidden)
		if got, err := resolver.Resolve(t.Context(), prefix); !errors.Is(err, ErrUnknown) {
			t.Errorf("with %s hidden: %s, %v", hidden, got, err)
		}
	}
}
