package fsck

import (
	"bytes"
	"encoding/binary"
	"math/bits"

	"packd/internal/git/object"
)

var treeFaults = [...]string{
	badTree:              "cannot be parsed as a tree",
	gitmodulesSymlink:    ".gitmodules is a symbolic link",
	gitattributesSymlink: ".gitattributes is a symbolic link",
	gitignoreSymlink:     ".gitignore is a symbolic link",
	mailmapSymlink:       ".mailmap is a symbolic link",
	nullSha1:             "has an entry whose id is all zeros",
	fullPathname:         "has a name with a slash in it",
	hasDot:               "contains '.'",
	hasDotdot:            "contains '..'",
	hasDotgit:            "contains '.git'",
	zeroPaddedFilemode:   "has a file mode with leading zeros",
	badFilemode:          "has a file mode that Git does not use",
	duplicateEntries:     "has two entries of one name",
	treeNotSorted:        "has entries out of order",
	largePathname:        "has a name that is too long",
}

// treeScan is the state of one pass over a tree.
type treeScan struct {
	*Checker
	found uint32 // a bit for each MessageID
	// open holds, innermost last, the names of files that a directory of the same name could still follow:
	// "a", "a.c" and "a/" are in order, yet "a" is there twice.
	open  [16]span
	depth int
	spill []span
}

// span is the place of a name in a tree's bytes.
type span struct {
	start, end int
	isTree     bool
}

func (s *treeScan) note(message MessageID, is bool) {
	if is {
		s.found |= 1 << message
	}
}

func (c *Checker) checkTree(id object.ID, data []byte) error {
	scan := treeScan{Checker: c}
	scan.runRecent(data)
	for found := scan.found; found != 0; found &= found - 1 {
		message := MessageID(bits.TrailingZeros32(found))
		if err := c.report(id, message, treeFaults[message]); err != nil {
			return err
		}
	}
	return nil
}

// run reads entries. An import has a hundred million, so runs of plain ones go through skipPlain,
// and only the rest is looked at closely.
func (s *treeScan) run(data []byte) {
	idSize := s.format.Size()
	var last span
	for at := 0; at < len(data); at = last.end + 1 + idSize {
		if last.end > 0 {
			last = skipPlain(data, last, idSize, s.settings.maxName)
			if at = last.end + 1 + idSize; at == len(data) {
				return
			}
		}
		rest := object.Tree{Format: s.format, Data: data[at:]}
		entry, err := rest.Next()
		if err != nil {
			s.note(badTree, true)
			return
		}
		end := len(data) - len(rest.Data) - idSize - 1
		name := span{end - len(entry.Name), end, entry.Mode.IsTree()}
		s.note(zeroPaddedFilemode, data[at] == '0')
		s.checkEntry(&entry)
		if last.end > 0 {
			s.checkOrder(data, last, name)
		}
		last = name
	}
}

const (
	ones  = 0x0101010101010101
	highs = 0x8080808080808080

	// Modes and their space, as little-endian words.
	fileWord       = '1' | '0'<<8 | '0'<<16 | '6'<<24 | '4'<<32 | '4'<<40 | ' '<<48
	executableWord = '1' | '0'<<8 | '0'<<16 | '7'<<24 | '5'<<32 | '5'<<40 | ' '<<48
	treeWord       = '4' | '0'<<8 | '0'<<16 | '0'<<24 | '0'<<32 | ' '<<40
)

func word(data []byte, at int) uint64 { return binary.LittleEndian.Uint64(data[at : at+8]) }

// zeros sets the high bit of the first zero byte of w, and perhaps of later bytes.
func zeros(w uint64) uint64 { return (w - ones) &^ w & highs }

// stops marks the first byte that ends a name or needs a closer look.
func stops(w uint64) uint64 { return zeros(w) | zeros(w^'/'*ones) | zeros(w^'\\'*ones) }

// skipPlain skips the entries after last that are certainly valid, eight bytes at a time, and returns
// the name of the final one. Such an entry has a usual mode, an id that is not zero, and a name that
// cannot spell a special file and that sorts after its predecessor by a byte that both have.
func skipPlain(data []byte, last span, idSize, maxName int) span {
	for {
		start := last.end + 1 + idSize
		if start+8+idSize > len(data) {
			return last
		}
		isTree := false
		if mode := word(data, start) & (1<<56 - 1); mode == fileWord || mode == executableWord {
			start += 7
		} else if mode&(1<<48-1) == treeWord {
			start, isTree = start+6, true
		} else {
			return last
		}
		head := word(data, start)
		end, stop := start, stops(head)
		// stop^(stop-1) keeps the bytes of the name only.
		if first := byte(head); first == '.' || first >= 0xe2 || zeros(head^'~'*ones)&(stop^(stop-1)) != 0 {
			return last
		}
		for stop == 0 {
			end += 8
			if end+8 > len(data) {
				return last
			}
			stop = stops(word(data, end))
		}
		end += bits.TrailingZeros64(stop) >> 3
		if end+1+idSize > len(data) || data[end] != 0 || end-start > maxName || word(data, end+1) == 0 {
			return last
		}
		common, same := min(end-start, last.end-last.start), 0
		differ := head ^ word(data, last.start)
		for differ == 0 && same+8 < common {
			same += 8
			differ = word(data, start+same) ^ word(data, last.start+same)
		}
		same += bits.TrailingZeros64(differ) >> 3
		if same >= common || data[start+same] < data[last.start+same] {
			return last
		}
		last = span{start, end, isTree}
	}
}

func (s *treeScan) checkEntry(entry *object.Entry) {
	name := entry.Name
	s.note(badFilemode, entry.Mode != entry.Mode.Canonical())
	s.note(nullSha1, entry.ID.IsZero())
	s.note(fullPathname, bytes.IndexByte(name, '/') >= 0)
	s.note(hasDot, string(name) == ".")
	s.note(hasDotdot, string(name) == "..")
	s.note(largePathname, len(name) > s.settings.maxName)
	s.checkSpecial(entry, onHFS(name))
	s.checkSpecial(entry, onNTFS(name))
	// Windows takes a backslash for a separator.
	for at := bytes.IndexByte(name, '\\'); at >= 0; at = bytes.IndexByte(name, '\\') {
		name = name[at+1:]
		s.checkSpecial(entry, onNTFS(name)&(dotGit|dotGitmodules))
	}
}

func (s *treeScan) checkSpecial(entry *object.Entry, is special) {
	if is == 0 {
		return
	}
	s.note(hasDotgit, is&dotGit != 0)
	if entry.Mode.Canonical() == object.ModeSymlink {
		s.note(gitmodulesSymlink, is&dotGitmodules != 0)
		s.note(gitattributesSymlink, is&dotGitattributes != 0)
		s.note(gitignoreSymlink, is&dotGitignore != 0)
		s.note(mailmapSymlink, is&dotMailmap != 0)
		return
	}
	if is&dotGitmodules != 0 {
		s.remember(s.modules, entry.ID)
	}
	if is&dotGitattributes != 0 {
		s.remember(s.attributes, entry.ID)
	}
}

func (s *treeScan) checkOrder(data []byte, last, next span) {
	before := object.Entry{Name: data[last.start:last.end]}
	after := object.Entry{Name: data[next.start:next.end]}
	if last.isTree {
		before.Mode = object.ModeTree
	}
	if next.isTree {
		after.Mode = object.ModeTree
	}
	switch {
	case bytes.Equal(before.Name, after.Name):
		s.note(duplicateEntries, true)
	case before.Compare(&after) >= 0:
		s.note(treeNotSorted, true)
	case !last.isTree && bytes.HasPrefix(after.Name, before.Name):
		s.push(last)
	case next.isTree && bytes.HasPrefix(before.Name, after.Name):
		s.findSameNamedFile(data, after.Name)
	}
}

// findSameNamedFile looks for an earlier file with the name of a directory.
func (s *treeScan) findSameNamedFile(data, directory []byte) {
	for ; s.depth > 0; s.depth-- {
		top := s.top()
		if file := data[top.start:top.end]; bytes.HasPrefix(directory, file) {
			s.note(duplicateEntries, len(file) == len(directory))
			return
		}
	}
}

func (s *treeScan) push(name span) {
	if s.depth < len(s.open) {
		s.open[s.depth] = name
	} else {
		s.spill = append(s.spill[:s.depth-len(s.open)], name)
	}
	s.depth++
}

func (s *treeScan) top() span {
	if s.depth <= len(s.open) {
		return s.open[s.depth-1]
	}
	return s.spill[s.depth-len(s.open)-1]
}
