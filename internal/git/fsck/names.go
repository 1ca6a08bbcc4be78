package fsck

import (
	"bytes"
	"unicode/utf8"
)

// special is a set of the names to which Git gives a meaning.
type special uint8

const (
	dotGit special = 1 << iota
	dotGitmodules
	dotGitattributes
	dotGitignore
	dotMailmap
)

const longestSpecial = len(".gitattributes")

// specialFiles lists, with each file, the stem of the hashed 8.3 name that NTFS falls back on.
var specialFiles = [...]struct {
	is           special
	name, hashed string
}{
	{dotGitmodules, ".gitmodules", "gi7eba"},
	{dotGitattributes, ".gitattributes", "gi7d29"},
	{dotGitignore, ".gitignore", "gi250a"},
	{dotMailmap, ".mailmap", "maba30"},
}

func byName(lowered []byte) special {
	if string(lowered) == ".git" {
		return dotGit
	}
	for i := range specialFiles {
		if string(lowered) == specialFiles[i].name {
			return specialFiles[i].is
		}
	}
	return 0
}

func lower(c byte) byte {
	if c-'A' < 26 {
		return c + 'a' - 'A'
	}
	return c
}

// onHFS says which file a name would open on HFS+, which ignores case and some invisible characters.
// Like Git, it reads a name only up to the first byte that is not UTF-8.
func onHFS(name []byte) special {
	folded := make([]byte, 0, longestSpecial)
	for len(name) > 0 {
		r, size := rune(name[0]), 1
		if r >= utf8.RuneSelf {
			r, size = utf8.DecodeRune(name)
		}
		name = name[size:]
		switch {
		case r == '/' || r == utf8.RuneError && size == 1 || r == 0xfffe || r == 0xffff:
			return byName(folded)
		case r >= 0x200c && r <= 0x200f || r >= 0x202a && r <= 0x202e || r >= 0x206a && r <= 0x206f || r == 0xfeff:
		case r >= utf8.RuneSelf || len(folded) == longestSpecial || len(folded) == 0 && r != '.':
			return 0
		default:
			folded = append(folded, lower(byte(r)))
		}
	}
	return byName(folded)
}

// onNTFS says which files a name could open on NTFS, which ignores case, trailing dots and spaces and
// a ":stream" suffix, and gives every file a second, short name.
func onNTFS(name []byte) special {
	folded := make([]byte, 0, longestSpecial)
	possible := ^special(0)
	for _, c := range name {
		if c == '/' || c == '\\' {
			possible = dotGit // a directory
		}
		if c == ':' || possible == dotGit {
			break
		}
		if len(folded) < longestSpecial {
			folded = append(folded, lower(c))
		} else if c != '.' && c != ' ' {
			return 0
		}
	}
	for len(folded) > 0 && (folded[len(folded)-1] == '.' || folded[len(folded)-1] == ' ') {
		folded = folded[:len(folded)-1]
	}
	return (byName(folded) | byShortName(folded)) & possible
}

func byShortName(lowered []byte) (is special) {
	if string(lowered) == "git~1" {
		return dotGit
	}
	tilde := bytes.IndexByte(lowered, '~')
	if len(lowered) != 8 || tilde < 0 || tilde > 6 {
		return 0
	}
	stem, number := lowered[:tilde], lowered[tilde+1:]
	if number[0] == '0' || !allDigits(number) {
		return 0
	}
	for _, file := range specialFiles {
		if string(stem) == file.hashed[:tilde] || string(stem) == file.name[1:7] && number[0] <= '4' {
			is |= file.is
		}
	}
	return is
}

func countDigits(text []byte) int {
	n := 0
	for n < len(text) && text[n]-'0' < 10 {
		n++
	}
	return n
}

func allDigits(text []byte) bool { return countDigits(text) == len(text) }
