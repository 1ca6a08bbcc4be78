// Package perm holds what access to a repository is decided from: roles and settings.
package perm

import (
	"fmt"
	"slices"
)

// Role is what a user may do in a repository. Each includes those below it. The numbers are stored.
type Role int

// The roles.
const (
	NoRole Role = iota
	Read
	Write
	Admin
)

var roleNames = []string{"none", "read", "write", "admin"}

func (r Role) String() string { return roleNames[r] }

// MarshalText writes the role's name.
func (r Role) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads a role that can be granted.
func (r *Role) UnmarshalText(text []byte) error {
	role := Role(slices.Index(roleNames, string(text)))
	if role < Read {
		return fmt.Errorf("%q is not a role: use read, write or admin", text)
	}
	*r = role
	return nil
}
