package main

import (
	"fmt"
	"runtime"

	"packd/internal/base/version"
)

type versionCommand struct{}

func (versionCommand) Run() error {
	_, err := fmt.Printf("packd %s (%s, %s/%s)\n", version.Number, runtime.Version(), runtime.GOOS, runtime.GOARCH)
	return err
}
