//go:build !linux

package main

// keepRootAccess needs Linux's capabilities. Elsewhere a command has only the owner's rights.
func keepRootAccess() {}
