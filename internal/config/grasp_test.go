package config_test

import (
	"strings"
	"testing"

	"packd/internal/base/npub"
	"packd/internal/config"
)

func TestGraspKeysAsPeoplePasteThem(t *testing.T) {
	key := config.Npub{1, 2, 3}
	clean := npub.Encode(key)
	for _, written := range []string{clean, " " + clean + " ", "nostr:" + clean, strings.ToUpper(clean)} {
		cfg, err := config.Parse("packd.toml", []byte("[grasp]\nallow = [\""+written+"\"]"))
		if err != nil || len(cfg.Grasp.Allow) != 1 || cfg.Grasp.Allow[0] != key {
			t.Errorf("%q: %v", written, err)
		}
	}
	if cfg, err := config.Parse("packd.toml", []byte("[grasp]\nallow = []")); err != nil || cfg.Grasp.Allow == nil {
		t.Errorf("an empty allow list must not read as none: %v", err)
	}
}

func TestGraspMistakesAreNamed(t *testing.T) {
	for line, want := range map[string]string{
		`block = ["npub1short"]`:   "is not an npub",
		`operator = "nsec1secret"`: "is a secret key",
		`owner_quota = 0`:          "above zero",
	} {
		_, err := config.Parse("packd.toml", []byte("[grasp]\n"+line))
		if err == nil || !strings.Contains(err.Error(), "packd.toml:2") || !strings.Contains(err.Error(), want) ||
			strings.Contains(err.Error(), "nsec1secret") {
			t.Errorf("%s: %v", line, err)
		}
	}
}
