package disk

import (
	"os"
	"strings"
	"testing"

	"packd/internal/base/durable"
	"packd/internal/testkit/gittest"
)

func TestAnIDIsSetInAnyConfig(t *testing.T) {
	const old, id = "oooooooooooooooooooooooooo", "nnnnnnnnnnnnnnnnnnnnnnnnnn"
	git := gittest.Init(t)
	for _, config := range []string{
		"[core]\n\tbare = true",
		"\ufeff[core]\r\n\tbare = true\r\n[packd]\r\n\tid = " + old + "\r\n",
		"[packd]\n\tid = " + old + "\n[core]\n\tbare = true ; a comment",
		"[PACKD]\n  ID=\"" + old + "\" # ours\n[core]\nbare = true\n",
		"[packd]\n\tid = " + old + "\n\tnote = kept\n[core]\n\tbare = true\n",
	} {
		dir := t.TempDir()
		must(t, os.WriteFile(dir+"/config", []byte(config), 0o640))
		must(t, SetID(durable.OS{}, dir, id))
		get := func(key string) string { return git.Git("config", "--file", dir+"/config", "--get-all", key) }
		if get("packd.id") != id || get("core.bare") != "true" || strings.Contains(config, "note") && get("packd.note") != "kept" {
			t.Errorf("%q became %q", config, git.Git("config", "--file", dir+"/config", "--list"))
		}
		if info, err := os.Stat(dir + "/config"); err != nil || info.Mode().Perm() != 0o640 {
			t.Errorf("the file is now %v, %v", info, err)
		}
	}
}
