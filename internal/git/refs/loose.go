package refs

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"

	"packd/internal/base/filestamp"
	"packd/internal/git/object"
)

// readLoose reads the file of one ref.
func readLoose(format object.Format, path string, name Name) (entry, error) {
	content, err := readSmallFile(path)
	if errors.Is(err, syscall.ELOOP) {
		if target, _ := os.Readlink(path); Name(target).Under("refs/") && nameFault(target) == "" {
			return entry{name: name, kind: symbolic, target: Name(target)}, nil // the ancient form of a symref
		}
		content, err = os.ReadFile(path)
	}
	if filestamp.IsAbsent(err) || errors.Is(err, syscall.EISDIR) || errors.Is(err, syscall.ELOOP) {
		return entry{name: name}, nil
	}
	return parseLoose(format, name, content), err
}

func parseLoose(format object.Format, name Name, content []byte) entry {
	const space = " \t\r\n"
	if target, ok := bytes.CutPrefix(content, []byte("ref:")); ok {
		if target := Name(bytes.Trim(target, space)); checkStorable(target) == nil {
			return entry{name: name, kind: symbolic, target: target}
		}
	}
	if end := bytes.IndexAny(content, space); end >= 0 {
		content = content[:end]
	}
	if id, err := format.FromHex(content); err == nil && !id.IsZero() {
		return entry{name: name, kind: direct, id: id}
	}
	return entry{name: name, kind: broken}
}

func encodeLoose(e entry) []byte {
	if e.kind == symbolic {
		return []byte("ref: " + e.target + "\n")
	}
	return append(e.id.AppendHex(nil), '\n')
}

// readSmallFile returns a file's first few kilobytes in three system calls. A symbolic link gives ELOOP.
func readSmallFile(path string) ([]byte, error) {
	var buffer [4200]byte // "ref: " and the longest path
	for {
		size := 0
		fd, err := syscall.Open(path, syscall.O_RDONLY|syscall.O_CLOEXEC|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
		if err == nil {
			size, err = syscall.Read(fd, buffer[:])
			_ = syscall.Close(fd)
		}
		if err == nil {
			return bytes.Clone(buffer[:size]), nil
		}
		if !errors.Is(err, syscall.EINTR) {
			return nil, &fs.PathError{Op: "read", Path: path, Err: err}
		}
	}
}

// readDirNames lists a directory, unsorted. One that is not there is empty.
func readDirNames(path string) ([]string, error) {
	listing, err := filestamp.List(path, "")
	return listing.Names(), err
}

// looseNode is a ref file or a directory of them, as last read. It is immutable.
// Refs change by rename, so a directory with its old stamp holds its old refs.
type looseNode struct {
	path     string
	stamp    filestamp.Stamp
	entry    entry        // for a directory, the name only
	children []*looseNode // in the order of their paths
}

// scanLoose reads what is at path, reusing all of old that is certainly unchanged.
func scanLoose(format object.Format, path string, name Name, old *looseNode) (*looseNode, error) {
	stamp, err := stampLoose(path)
	if err != nil {
		return nil, err
	}
	if old == nil {
		old = &looseNode{}
	}
	unchanged := old.stamp.Matches(stamp)
	if unchanged && !stamp.IsDir() && !stamp.IsLink() {
		return old, nil
	}
	node := &looseNode{path: path, stamp: stamp, entry: entry{name: name}}
	switch {
	case stamp.IsRegular() || stamp.IsLink():
		node.entry, err = readLoose(format, path, name)
	case stamp.IsDir() && unchanged:
		err = node.rescanSubdirs(format, old)
	case stamp.IsDir():
		err = node.scanChildren(format, old)
	}
	return node, err
}

// stampLoose sees through a link to a directory, but not through one to a file, which may be a symref.
func stampLoose(path string) (filestamp.Stamp, error) {
	stamp, err := filestamp.TakeLink(path)
	if stamp.IsLink() {
		if target, err := filestamp.Take(path); err == nil && target.IsDir() {
			return target, nil
		}
	}
	return stamp, err
}

func (n *looseNode) rescanSubdirs(format object.Format, old *looseNode) (err error) {
	n.children = slices.Clone(old.children)
	for i, child := range n.children {
		if child.stamp.IsDir() {
			if n.children[i], err = scanLoose(format, child.path, child.entry.name, child); err != nil {
				return err
			}
		}
	}
	return nil
}

func (n *looseNode) scanChildren(format object.Format, old *looseNode) error {
	names, err := readDirNames(n.path)
	if err != nil {
		return err
	}
	slices.Sort(names)
	known := old.children
	for _, base := range names {
		if strings.HasPrefix(base, ".") || strings.HasSuffix(base, lockSuffix) {
			continue
		}
		path := n.path + "/" + base
		for len(known) > 0 && known[0].path < path {
			known = known[1:]
		}
		var previous *looseNode
		if len(known) > 0 && known[0].path == path {
			previous = known[0]
		}
		child, err := scanLoose(format, path, n.entry.name+"/"+Name(base), previous)
		if err != nil {
			return err
		}
		n.children = append(n.children, child)
	}
	return nil
}

// walk visits n and everything below it.
func (n *looseNode) walk(visit func(*looseNode)) {
	visit(n)
	for _, child := range n.children {
		child.walk(visit)
	}
}
