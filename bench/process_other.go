//go:build !linux

package main

import (
	"time"

	"packd/internal/base/limits"
)

// Only Linux tells these about a running process. Zero is shown as unknown.

func processCPU(int) time.Duration   { return 0 }
func takePeak(int) limits.Bytes      { return 0 }
func privateMemory(int) limits.Bytes { return 0 }
func openFiles(int) int              { return 0 }
