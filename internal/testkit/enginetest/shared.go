package enginetest

import (
	"errors"
	"os"
	"strings"
	"sync"
	"testing"

	"packd/internal/testkit/gittest"
)

var shared struct {
	sync.Mutex
	engines *Engines
	users   int
}

// New returns a space on engines that run for as long as any test of this process has one.
// Call it before t.Parallel, so that tests share them. It puts the gateway's keys in the environment.
func New(t testing.TB) Space {
	t.Helper()
	shared.Lock()
	defer shared.Unlock()
	if shared.users == 0 {
		engines, err := Start(false)
		if errors.Is(err, ErrNotInstalled) {
			gittest.Missing(t, strings.Fields(err.Error())[0])
		}
		if err != nil {
			t.Fatal(err)
		}
		shared.engines = engines
		for _, setting := range Env() {
			name, value, _ := strings.Cut(setting, "=")
			if err := os.Setenv(name, value); err != nil {
				t.Fatal(err)
			}
		}
	}
	shared.users++
	t.Cleanup(func() {
		shared.Lock()
		defer shared.Unlock()
		shared.users--
		if shared.users == 0 {
			shared.engines.Stop()
		}
	})
	space, err := shared.engines.NewSpace()
	if err != nil {
		t.Fatal(err)
	}
	return space
}
