package faultfs

import (
	"crypto/sha256"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
)

// Scenario is work whose every step is to be interrupted.
type Scenario struct {
	// Template is the directory that each run starts from. It is not changed.
	Template string
	// Run does the work in dir, and calls acknowledge at the moment it promises success.
	// If a step has failed, Run may look at how the failure was reported, and call ClearFault.
	Run func(t *testing.T, dir string, fsys *FS, acknowledge func())
	// Check looks at what an interruption left in dir.
	Check func(t *testing.T, dir string, acknowledged bool)
	// Draws is how many more power cuts that keep a random part of the changes are tried at each step.
	Draws int
	// Brief checks only every third crash before success, and gives every other step one of the three failures.
	Brief bool
}

// crashState is one outcome to check.
type crashState struct {
	name         string
	image        image
	acknowledged bool
}

// Crashes runs the work once, and checks each different state that a kill or a power cut
// before any step, or after the last, could leave. It returns how many there were.
func (s Scenario) Crashes(t *testing.T) int {
	t.Helper()
	dir, fsys := s.prepare(t, Fault{})
	var states []crashState
	var acknowledged atomic.Bool
	type identity struct {
		key          [sha256.Size]byte
		acknowledged bool
	}
	seen := map[identity]bool{}
	modes := crashModes(rand.New(rand.NewPCG(1, 2)))
	modes = append(modes, slices.Repeat(modes[len(modes)-1:], s.Draws)...)
	fsys.before = func(step string) {
		for _, mode := range modes {
			state := crashState{mode.name + " before " + step, fsys.tree.crash(mode), acknowledged.Load()}
			if id := (identity{state.image.key(), state.acknowledged}); !seen[id] {
				seen[id] = true
				states = append(states, state)
			}
		}
	}
	s.Run(t, dir, fsys, func() { acknowledged.Store(true) })
	if !acknowledged.Load() {
		t.Fatal("the work failed although nothing disturbed it")
	}
	_ = fsys.step("exit", dir, func() error { return nil })
	checked := 0
	for i, state := range states {
		if !s.Brief || state.acknowledged || i%3 == 0 {
			s.check(t, state)
			checked++
		}
	}
	if checked < 2 {
		t.Errorf("only %d states were checked: the work did not go through the FS", checked)
	}
	return checked
}

// Failures runs the work again for each of its steps: with the disk full from there on, and with EIO
// there alone and from there on. It checks what is left, and that success, if it was
// still promised, survives a power cut. It returns the number of runs that met their fault.
func (s Scenario) Failures(t *testing.T) (runs int) {
	t.Helper()
	faults := []Fault{{Errno: syscall.ENOSPC, Lasting: true}, {Errno: syscall.EIO}, {Errno: syscall.EIO, Lasting: true}}
	stride := 1
	if s.Brief {
		stride = 2 * len(faults)
	}
	for i, fault := range faults {
		fault.Step = 1 + 2*i%stride
		for reached := true; reached; fault.Step += stride {
			dir, fsys := s.prepare(t, fault)
			acknowledged := false
			label := func() string {
				return fmt.Sprintf("%q at %s, lasting: %t", fault.Errno, fsys.FailedStep(), fault.Lasting)
			}
			withLabel(t, label, func() {
				s.Run(t, dir, fsys, func() { acknowledged = true })
				if fsys.FailedStep() == "" {
					return
				}
				runs++
				if acknowledged {
					s.check(t, crashState{"power cut after success", fsys.tree.crash(crashModes(nil)[1]), true})
				}
				s.Check(t, dir, acknowledged)
			})
			reached = fsys.steps >= fault.Step
			_ = os.RemoveAll(dir)
		}
	}
	if runs == 0 {
		t.Error("no run met its fault: the work did not go through the FS")
	}
	return runs
}

func (s Scenario) prepare(t *testing.T, fault Fault) (string, *FS) {
	t.Helper()
	dir := scratch(t)
	if err := os.CopyFS(dir, os.DirFS(s.Template)); err != nil {
		t.Fatal(err)
	}
	fsys, err := New(dir, fault)
	if err != nil {
		t.Fatal(err)
	}
	return dir, fsys
}

func (s Scenario) check(t *testing.T, state crashState) {
	t.Helper()
	dir := scratch(t)
	if err := state.image.writeTo(dir); err != nil {
		t.Fatal(err)
	}
	withLabel(t, func() string { return state.name }, func() { s.Check(t, dir, state.acknowledged) })
	_ = os.RemoveAll(dir)
}

// scratch makes a directory, in memory where Linux offers that: a scenario makes thousands of files.
func scratch(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "packd-faultfs-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// withLabel ends the test at the first failure, and says which interruption led to it.
func withLabel(t *testing.T, label func() string, work func()) {
	t.Helper()
	defer func() {
		if t.Failed() {
			t.Fatalf("that followed: %s", label())
		}
	}()
	work()
}
