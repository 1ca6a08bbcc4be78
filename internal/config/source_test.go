package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAFileThatIsBeingWrittenIsReadWhole(t *testing.T) {
	const rule = "[[rule]]\ndeny_delete = true\n"
	source := Source{Path: filepath.Join(t.TempDir(), FileName)}
	growTo := func(most int) func() {
		written := 0
		return func() {
			written = min(written+1, most)
			if err := os.WriteFile(source.Path, []byte(strings.Repeat(rule, written)), 0o600); err != nil {
				t.Fatal(err)
			}
		}
	}
	if got, err := source.readSettled(growTo(3)); err != nil || string(got.text) != strings.Repeat(rule, 3) {
		t.Errorf("got %q, %v", got.text, err)
	}
	if _, err := source.readSettled(growTo(100)); err == nil || !strings.Contains(err.Error(), "still being written") {
		t.Errorf("a file that keeps growing gave %v", err)
	}
}
