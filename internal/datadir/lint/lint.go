// Package lint finds what is valid in a configuration, but protects less than it seems to.
package lint

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"packd/internal/base/ident"
	"packd/internal/config"
	"packd/internal/gates/rules"
)

// Names are those that a configuration can refer to. A nil list is not known, and is not compared with.
type Names struct {
	Repos []ident.Repo
	Users []ident.User
}

// Warning is a likely mistake.
type Warning struct {
	Where string // such as "rule 2" or "hooks.dir"
	Text  string
}

type warnings []Warning

func (w *warnings) add(where string, texts ...string) {
	for _, text := range texts {
		*w = append(*w, Warning{where, text})
	}
}

// Check returns the warnings about a configuration.
func Check(cfg *config.Config, names Names) []Warning {
	var found warnings
	for i := range cfg.Rules {
		found.add("rule "+rules.Label(cfg.Rules, i), checkRule(&cfg.Rules[i], names)...)
	}
	for i, webhook := range cfg.Webhooks {
		found.add(fmt.Sprint("webhook ", i+1), checkSelection(webhook.Repos, webhook.Refs, names)...)
	}
	found.add("hooks.dir", checkPath(cfg.Hooks.Dir, true)...)
	found.add("tls.cert_file", checkPath(cfg.TLS.CertFile, false)...)
	found.add("tls.key_file", checkPath(cfg.TLS.KeyFile, false)...)
	return found
}

func checkRule(rule *config.Rule, names Names) []string {
	return slices.Concat(
		rules.Doubts(rule),
		checkSelection(rule.Repos, rule.Refs, names),
		inKey("trusted_refs", rule.TrustedRefs.Mistakes()),
		inKey("deny_paths", rule.DenyPaths.Mistakes()),
		inKey("allow_secrets_in", rule.AllowSecretsIn.Mistakes()),
		inKey("push_users", checkUsers(rule.PushUsers, names.Users)),
	)
}

func checkSelection(repos config.RepoPatterns, refs config.RefPatterns, names Names) []string {
	mistakes := repos.Mistakes(names.Repos)
	if mistakes == nil && len(names.Repos) > 0 && !slices.ContainsFunc(names.Repos, repos.Match) {
		mistakes = []string{"its exceptions leave no repository"}
	}
	return append(inKey("repos", mistakes), inKey("refs", refs.Mistakes())...)
}

func inKey(key string, texts []string) []string {
	for i, text := range texts {
		texts[i] = key + ": " + text
	}
	return texts
}

func checkUsers(named []config.Pusher, users []ident.User) (texts []string) {
	if users == nil {
		return nil
	}
	var known []string
	for _, user := range users {
		known = append(known, string(user))
	}
	for _, name := range named {
		if name.IsNostr() || slices.ContainsFunc(users, ident.User(name).Is) {
			continue
		}
		mend := "add one with: packd user add " + string(name)
		if nearest, ok := config.Nearest(string(name), known); ok {
			mend = fmt.Sprintf("did you mean %q?", nearest)
		}
		texts = append(texts, fmt.Sprintf("there is no user %q; %s", name, mend))
	}
	return texts
}

func checkPath(setting config.Path, wantDir bool) []string {
	path := string(setting)
	if path == "" {
		return nil
	}
	info, err := os.Stat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return []string{path + " does not exist; " + mendPath(path)}
	case err != nil:
		return []string{err.Error()}
	case wantDir && !info.IsDir():
		return []string{path + " is a file; name the folder that holds the hooks"}
	case !wantDir && info.IsDir():
		return []string{path + " is a folder; name the PEM file in it"}
	}
	return nil
}

func mendPath(path string) string {
	dir, name := filepath.Split(path)
	entries, _ := os.ReadDir(dir) // without them there is only less advice
	var others []string
	for _, entry := range entries {
		if entry.Name() != name {
			others = append(others, entry.Name())
		}
	}
	if nearest, ok := config.Nearest(name, others); ok {
		return fmt.Sprintf("did you mean %q?", nearest)
	}
	return "create it or correct the path, which starts at the configuration's folder if it is relative"
}
