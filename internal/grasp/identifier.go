package grasp

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"regexp"
	"strings"

	"packd/internal/base/ident"
	"packd/internal/nostr"
)

// An identifier is the d tag that a repository's announcements and states share. It is free text.
type identifier string

func identifierOf(e *nostr.Event) identifier { return identifier(e.Value("d")) }

func (id identifier) check() error {
	if id == "" || id == "." || id == ".." || strings.ContainsAny(string(id), "/\\\x00") {
		return errors.New(`the d tag must be a repository's identifier: not empty, "." or "..", and without "/", "\" or NUL`)
	}
	return nil
}

// digest replaces the identifier in keys and paths, for which it may be too long or have bad characters.
func (id identifier) digest() string {
	sum := sha256.Sum256([]byte(id))
	return hex.EncodeToString(sum[:])
}

func (id identifier) address(kind nostr.Kind, author nostr.PubKey) nostr.Address {
	return nostr.Address{Kind: kind, PubKey: author, Identifier: string(id)}
}

var (
	plainName = regexp.MustCompile(`^\w[\w.-]{0,99}$`)
	nonWord   = regexp.MustCompile(`\W+`)
)

// plainPath is the path of a repository that is named just as its identifier, if one can be.
func (id identifier) plainPath(owner nostr.PubKey) (ident.Repo, bool) {
	want := owner.Npub() + "/" + string(id)
	path, err := ident.ParseRepo(want)
	return path, err == nil && string(path) == want && plainName.MatchString(string(id))
}

// hashedPath works for any identifier, and never equals a plain path.
func (id identifier) hashedPath(owner nostr.PubKey) ident.Repo {
	hint := nonWord.ReplaceAllString(string(id), "_")
	return ident.Repo(owner.Npub() + "/" + hint[:min(len(hint), 40)] + "~" + id.digest()[:20])
}
