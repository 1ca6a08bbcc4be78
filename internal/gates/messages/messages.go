// Package messages is the gate that shows the operator's line for a new branch.
package messages

import (
	"context"
	"fmt"
	"net/url"
	"regexp"
	"strings"

	"packd/internal/base/display"
	"packd/internal/config"
	"packd/internal/git/gate"
	"packd/internal/git/refs"
)

// maxBranches is how many new branches a push may have before it counts as an import, which gets no messages.
const maxBranches = 5

// Gate shows push.new_branch_message.
type Gate struct {
	gate.AllowAll
	Config *config.Live
}

// Finished shows the message for each new branch except the default one, which needs no merge request.
func (g Gate) Finished(_ context.Context, p *gate.Push) {
	template := strings.TrimSpace(g.Config.Current().Push.NewBranchMessage)
	if template == "" {
		return
	}
	head, _ := p.View.Refs.Resolve(p.Scope.Qualify(refs.Head))
	var branches []string
	for _, u := range p.Updates() {
		if branch, ok := strings.CutPrefix(string(u.Ref), "refs/heads/"); ok && u.IsCreate() && p.Scope.Qualify(u.Ref) != head.Target {
			branches = append(branches, branch)
		}
	}
	if len(branches) > maxBranches {
		return
	}
	for _, branch := range branches {
		fmt.Fprintln(p.Messages, display.SafeLines(expand(template, p.Caller, branch)))
	}
}

var word = regexp.MustCompile(`\S+`)

// expand fills the placeholders in, escaping those that stand in a URL.
func expand(template string, caller gate.Caller, branch string) string {
	return word.ReplaceAllStringFunc(template, func(text string) string {
		escape := func(value string) string { return value }
		if strings.Contains(text, "://") {
			escape = escapeForURL
		}
		return strings.NewReplacer("{repo}", escape(string(caller.Repo)), "{user}", escape(string(caller.User)), "{branch}", escape(branch)).Replace(text)
	})
}

// escapeForURL gives text that means the same in a path and in a query.
func escapeForURL(value string) string {
	return strings.NewReplacer("+", "%20", "%2F", "/").Replace(url.QueryEscape(value))
}
