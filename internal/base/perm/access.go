package perm

// Settings are a repository's switches. A new repository has them all off.
type Settings struct {
	Public  bool `json:"public"`   // anyone may read
	GitPush bool `json:"git_push"` // anyone may push over git://, if it is public
	RefsFor bool `json:"refs_for"` // readers who are logged in may propose changes through refs/for/
}

// Access is what one caller may do in one repository.
type Access struct {
	Role Role
	Settings
}

// Nostr is everyone's access to a repository of GRASP. There a signed event, not a role, moves refs.
var Nostr = Access{Role: Read, Settings: Settings{Public: true}}
