package main

import (
	"os"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// keepCapabilities is Linux's SECBIT_NO_SETUID_FIXUP.
const keepCapabilities = 1 << 2

// keepRootAccess lets root's capabilities outlast a change of user, so that an import or a backup may
// still use any path that root can. Where that fails, the command has the owner's rights.
func keepRootAccess() {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	bits, err := unix.PrctlRetInt(unix.PR_GET_SECUREBITS, 0, 0, 0, 0)
	if err != nil || bits&keepCapabilities != 0 {
		return
	}
	// The setting is one thread's. Starting anew from that thread gives it to all.
	if unix.Prctl(unix.PR_SET_SECUREBITS, uintptr(bits|keepCapabilities), 0, 0, 0) == nil {
		_ = syscall.Exec("/proc/self/exe", os.Args, os.Environ()) //nolint:gosec // it is this program
	}
}
