package crashtest

import (
	"bytes"
	"io"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"packd/internal/git/maintain"
	"packd/internal/host"
)

// onRead is an empty reader that runs when it is reached.
type onRead func()

func (run onRead) Read([]byte) (int, error) {
	run()
	return 0, io.EOF
}

func incompressible(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return string(data)
}

func TestRecoveryLeavesARunningPushAlone(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	large := w.client.Commit("large", incompressible(2<<20)) // too large to stay in memory
	c := w.pushOnto(t, nil, tips{main: large}, "")           // a first push, whose repository is empty meanwhile
	s := w.start(t, w.template, unsynced{})
	defer s.Close()
	var quarantines []string
	meddle := onRead(func() {
		other := w.start(t, w.template, unsynced{})
		defer other.Close()
		if err := other.maintain(maintain.Options{PruneNow: true}); err != nil {
			t.Error(err)
		}
		quarantines, _ = filepath.Glob(gitDir(w.template) + "/objects/tmp_objdir-incoming-*")
	})
	cut := len(c.request) - 30
	var reply answer
	err := s.stream(host.ReceivePack, host.Exchange, io.MultiReader(bytes.NewReader(c.request[:cut]), meddle, bytes.NewReader(c.request[cut:])), &reply)
	if err != nil || len(quarantines) != 1 || !reply.ok() || !maps.Equal(s.clone(), c.after) {
		t.Errorf("with the quarantines %v, the push got %q, %v", quarantines, &reply, err)
	}
	w.fsck(t, w.template)
}
