package crashtest

import (
	"bytes"
	"io"
	"maps"
	"path/filepath"
	"testing"
	"time"

	"packd/internal/git/maintain"
	"packd/internal/host"
)

// onRead is an empty reader that runs when it is reached.
type onRead func()

func (run onRead) Read([]byte) (int, error) {
	run()
	return 0, io.EOF
}

func TestRecoveryLeavesARunningPushAlone(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	c := w.pushOnto(t, nil, tips{main: w.commits[1]}, "") // a first push, whose repository is empty meanwhile
	s := w.start(t, w.template, unsynced{})
	defer s.Close()
	var quarantines []string
	findQuarantines := func() { quarantines, _ = filepath.Glob(gitDir(w.template) + "/objects/tmp_objdir-incoming-*/pack") }
	meddle := onRead(func() {
		// A small pack moves to disk once it keeps the server waiting.
		for began := time.Now(); len(quarantines) == 0 && time.Since(began) < time.Minute; findQuarantines() {
			time.Sleep(10 * time.Millisecond)
		}
		other := w.start(t, w.template, unsynced{})
		defer other.Close()
		if err := other.maintain(maintain.Options{PruneNow: true}); err != nil {
			t.Error(err)
		}
		findQuarantines()
	})
	cut := len(c.request) - 30
	var reply answer
	err := s.stream(host.ReceivePack, host.Exchange, io.MultiReader(bytes.NewReader(c.request[:cut]), meddle, bytes.NewReader(c.request[cut:])), &reply)
	if err != nil || len(quarantines) != 1 || !reply.ok() || !maps.Equal(s.clone(), c.after) {
		t.Errorf("with the quarantines %v, the push got %q, %v", quarantines, &reply, err)
	}
	w.fsck(t, w.template)
}
