package main

import (
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"packd/internal/base/limits"
)

// processCPU reads the process's CPU clock, which is far finer than the ticks in /proc.
func processCPU(pid int) time.Duration {
	const schedulerClock = 2
	var used unix.Timespec
	if unix.ClockGettime(int32(^pid<<3|schedulerClock), &used) != nil {
		return 0
	}
	return time.Duration(used.Nano())
}

// takePeak returns the peak resident size, mapped files included, and starts a new measurement.
func takePeak(pid int) limits.Bytes {
	peak := statusSize(pid, "VmHWM")
	_ = os.WriteFile(fmt.Sprintf("/proc/%d/clear_refs", pid), []byte("5"), 0) // else the peak is since the start
	return peak
}

// privateMemory is the resident size without mapped files.
func privateMemory(pid int) limits.Bytes { return statusSize(pid, "RssAnon") }

func statusSize(pid int, field string) limits.Bytes {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, _ := strings.Cut(string(status), field+":")
	var kilobytes limits.Bytes
	_, _ = fmt.Sscan(rest, &kilobytes) // zero is shown as unknown
	return kilobytes << 10
}

func openFiles(pid int) int {
	entries, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))
	return len(entries)
}
