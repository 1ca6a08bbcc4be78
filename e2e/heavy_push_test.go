package e2e

import (
	"io"
	"strings"
	"testing"

	"packd/internal/testkit/gittest"
)

// The work of a push follows what it inflates to, which can be a hundred thousand times what was sent.
func TestASmallPushThatInflatesTakesATurn(t *testing.T) {
	s := newPushTarget(t, "")
	s.seed(t)
	objects := gittest.Objects{}
	s.holdInQuarantine(t, "alice/app", commitOfFile(objects, "zeros", string(make([]byte, 17<<20))), objects)
	response, err := plainClient.Get(s.login("root", "--admin") + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	metrics, _ := io.ReadAll(response.Body)
	if sent := len(packOf(objects)); sent > 1<<19 || !strings.Contains(string(metrics), "packd_expensive_requests_running 1\n") {
		t.Errorf("a pack of %d bytes took no turn", sent)
	}
}
