package e2e

import "testing"

func TestCommands(t *testing.T) { runScripts(t, "cli", nil) }
