package rules

import (
	"fmt"
	"strings"

	"packd/internal/config"
)

// Label names the rule at an index of the configuration.
func Label(rules []config.Rule, index int) string {
	if name := rules[index].Name; name != "" {
		return name
	}
	return fmt.Sprint(index + 1)
}

// Checks returns the keys of the checks that a rule turns on.
func Checks(rule *config.Rule) (keys []string) {
	content := contentChecks(rule)
	ofRefs := [checkCount]bool{
		pushUsers:         rule.PushUsers != nil,
		denyDelete:        rule.DenyDelete,
		requireSignedPush: rule.RequireSignedPush,
		denyForcePush:     rule.DenyForcePush,
	}
	for c := range checkCount {
		if ofRefs[c] || content.has(c) {
			keys = append(keys, checks[c].key)
		}
	}
	return keys
}

// Doubts returns what is valid in a rule's choice of checks, but likely not what was meant.
func Doubts(rule *config.Rule) (doubts []string) {
	if Checks(rule) == nil {
		doubts = append(doubts, "it checks nothing")
	}
	if rule.DenyForcePush && !rule.DenyDelete {
		doubts = append(doubts, "without deny_delete, deleting a ref and pushing it anew gets round deny_force_push")
	}
	if strings.HasPrefix(rule.Refs.Prefix(), "refs/for") {
		doubts = append(doubts, "rules see a push to refs/for/ under the name it lands as, refs/changes/<n>/head")
	}
	if len(rule.TrustedRefs) > 0 && contentChecks(rule) == 0 {
		doubts = append(doubts, "trusted_refs has no effect, since the rule examines no commits")
	}
	if len(rule.TrustedRefs) > 0 && rule.TrustedRefs.Match("refs/changes/1/head") {
		doubts = append(doubts, "trusted_refs holds refs/changes/, where any reader can put commits if refs/for is on")
	}
	return doubts
}
