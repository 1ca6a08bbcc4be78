package e2e

import "testing"

func TestCommands(t *testing.T) { runScripts(t, "cli", nil) }

func TestHTTP(t *testing.T) { runScripts(t, "http", nil) }

func TestFieldFaults(t *testing.T) { runScripts(t, "faults", nil) }

func TestOperation(t *testing.T) { runScripts(t, "operation", nil) }
