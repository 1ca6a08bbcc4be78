package e2e

import "testing"

func TestLFS(t *testing.T) { runScripts(t, "lfs", nil) }
