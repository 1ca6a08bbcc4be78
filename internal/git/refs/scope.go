package refs

import (
	"strings"

	"packd/internal/git/gitconfig"
)

// Scope is the part of a repository's refs that a client may see. The zero Scope is everything.
type Scope struct {
	prefix string
	rules  []hideRule
	key    string
	also   *Scope // see Union
}

type hideRule struct {
	prefix string
	full   bool // matched before the namespace is stripped
	show   bool
}

// NewScope reads transfer.hideRefs and the hideRefs of section, "uploadpack" or "receive".
// The namespace is written as in GIT_NAMESPACE.
func NewScope(cfg *gitconfig.Config, section, namespace string) Scope {
	var s Scope
	for part := range strings.SplitSeq(namespace, "/") {
		if part != "" {
			s.prefix += "refs/namespaces/" + part + "/"
		}
	}
	s.key = s.prefix
	own := section + ".hiderefs"
	for _, entry := range cfg.Entries() {
		if entry.Key == "transfer.hiderefs" || entry.Key == own {
			s = s.Hide(entry.Value)
		}
	}
	return s
}

// Hide returns the scope with one more hideRefs value, which wins over the earlier ones.
func (s Scope) Hide(value string) Scope {
	var rule hideRule
	rule.prefix, rule.show = strings.CutPrefix(strings.TrimRight(value, "/"), "!")
	rule.prefix, rule.full = strings.CutPrefix(rule.prefix, "^")
	s.rules = append(s.rules[:len(s.rules):len(s.rules)], rule)
	s.key += "\x00" + value
	return s
}

// Union returns a scope that shows what either shows. Both have one namespace.
func (s Scope) Union(other Scope) Scope {
	if other.key != s.key {
		s.also = &other
		s.key += "\x01" + other.key
	}
	return s
}

// Prefix is what the namespace puts before every name; empty without one.
func (s Scope) Prefix() string { return s.prefix }

// Qualify turns a client's name for a ref into the stored one.
func (s Scope) Qualify(name Name) Name { return Name(s.prefix) + name }

// Strip turns a stored name into the client's, and reports whether it is in the namespace.
func (s Scope) Strip(full Name) (Name, bool) {
	name, ok := strings.CutPrefix(string(full), s.prefix)
	return Name(name), ok
}

// Hidden reports whether hideRefs covers a stored name.
func (s Scope) Hidden(full Name) bool {
	stripped, inside := s.Strip(full)
	for i := len(s.rules) - 1; i >= 0; i-- {
		rule, subject := s.rules[i], stripped
		if rule.full {
			subject = full
		} else if !inside {
			continue
		}
		if rest, ok := strings.CutPrefix(string(subject), rule.prefix); ok && (rest == "" || rest[0] == '/') {
			return !rule.show && (s.also == nil || s.also.Hidden(full))
		}
	}
	return false
}

// Visible reports whether a stored name is in the namespace and not hidden.
func (s Scope) Visible(full Name) bool { return full.Under(s.prefix) && !s.Hidden(full) }

// Key is equal only for scopes that show the same refs, and empty for the zero Scope.
func (s Scope) Key() string { return s.key }
