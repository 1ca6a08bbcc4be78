package e2e

import "testing"

func TestStorage(t *testing.T) { runScripts(t, "storage", nil) }
