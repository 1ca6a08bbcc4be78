// Package refs stores a repository's references, as loose and packed files or as reftables.
// It follows Git's lock protocol, so stock Git may work in the same repository.
package refs

import (
	"fmt"
	"iter"
	"strings"
)

// Name is the full name of a ref, such as refs/heads/main.
type Name string

// Head is the ref that names the default branch.
const Head Name = "HEAD"

const lockSuffix = ".lock"

// CheckName applies the rules of git-check-ref-format(1), allowing names of one level.
func CheckName(name Name) error {
	if fault := nameFault(string(name)); fault != "" {
		return fmt.Errorf("%w: %.200q %s", ErrBadName, name, fault)
	}
	return nil
}

var forbidden = func() (set [256]bool) {
	for c := range set {
		set[c] = c <= ' ' || c == 0x7f || strings.ContainsRune(`~^:?*[\`, rune(c))
	}
	return set
}()

func nameFault(name string) string {
	if name == "@" || strings.HasSuffix(name, ".") {
		return `is "@" or ends with a dot`
	}
	previous := byte('/')
	for i := 0; i <= len(name); i++ {
		c := byte('/')
		if i < len(name) {
			c = name[i]
		}
		switch {
		case forbidden[c]:
			return `holds a space, a control character or one of ~^:?*[\`
		case c == '/' && previous == '/':
			return "has an empty part"
		case c == '/' && strings.HasSuffix(name[:i], lockSuffix):
			return `has a part that ends with ".lock"`
		case c == '.' && previous == '/':
			return "has a part that starts with a dot"
		case c == '.' && previous == '.', c == '{' && previous == '@':
			return `holds ".." or "@{"`
		}
		previous = c
	}
	return ""
}

// checkStorable refuses names that would be paths outside refs/, such as "config".
func checkStorable(name Name) error {
	if err := CheckName(name); err != nil || name == Head || name.Under("refs/") {
		return err
	}
	return fmt.Errorf("%w: %.200q is not under refs/", ErrBadName, name)
}

// Under reports whether the name starts with prefix, such as "refs/tags/".
func (n Name) Under(prefix string) bool { return strings.HasPrefix(string(n), prefix) }

// IsBranch reports whether the name is under refs/heads/.
func (n Name) IsBranch() bool { return n.Under("refs/heads/") }

// perWorktree reports whether each work tree has a ref of this name to itself.
func (n Name) perWorktree() bool {
	return !n.Under("refs/") || n.Under("refs/bisect/") || n.Under("refs/worktree/") || n.Under("refs/rewritten/")
}

// ConflictsWith returns a test for names that cannot exist beside one of created, as a cannot beside
// a/b. An atomic transaction cannot both delete such a name and create the other: the deletion must go first.
func ConflictsWith(created []Name) func(Name) bool {
	isCreated, isParent := map[Name]bool{}, map[Name]bool{}
	for _, name := range created {
		isCreated[name] = true
		for parent := range name.Parents() {
			isParent[parent] = true
		}
	}
	return func(name Name) bool {
		for parent := range name.Parents() {
			if isCreated[parent] {
				return true
			}
		}
		return isParent[name]
	}
}

// Parents yields the directories above a name under refs/, innermost first, without "refs" itself.
func (n Name) Parents() iter.Seq[Name] {
	return func(yield func(Name) bool) {
		for end := len(n) - 1; end > len("refs"); end-- {
			if n[end] == '/' && !yield(n[:end]) {
				return
			}
		}
	}
}
