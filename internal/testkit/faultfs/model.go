package faultfs

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
)

// node is a file or directory, as it is and as it was when last synced.
type node struct {
	mode fs.FileMode

	content, syncedContent string

	entries, syncedEntries map[string]*node
	pending                []edit // since the last sync
}

// edit is an indivisible change of one directory. A nil node removes a name.
type edit map[string]*node

func (e edit) applyTo(entries map[string]*node) {
	for name, n := range e {
		entries[name] = n
		if n == nil {
			delete(entries, name)
		}
	}
}

func newDir() *node {
	return &node{mode: fs.ModeDir, entries: map[string]*node{}, syncedEntries: map[string]*node{}}
}

func (n *node) change(e edit) {
	e.applyTo(n.entries)
	n.pending = append(n.pending, e)
}

func (n *node) sync() {
	n.syncedContent = n.content
	n.syncedEntries = maps.Clone(n.entries)
	n.pending = nil
}

func readTree(path string) (*node, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() {
		content, err := os.ReadFile(path)
		return &node{mode: info.Mode(), content: string(content), syncedContent: string(content)}, err
	}
	items, err := os.ReadDir(path)
	n := newDir()
	for _, item := range items {
		if n.entries[item.Name()], err = readTree(filepath.Join(path, item.Name())); err != nil {
			break
		}
	}
	n.sync()
	return n, err
}

// crashMode decides what a crash does to changes that were not synced.
type crashMode struct {
	name        string
	keepsEdit   func() bool
	keptContent func(n *node) string
}

// crashModes are the ways in which each step is crashed. They allow all that POSIX does:
// unsynced changes to one directory may reach the disk in any order.
func crashModes(random *rand.Rand) []crashMode {
	yes, no := func() bool { return true }, func() bool { return false }
	all := func(n *node) string { return n.content }
	none := func(n *node) string { return n.syncedContent }
	return []crashMode{
		{"kill", yes, all},
		{"power cut that keeps nothing unsynced", no, none},
		{"power cut that keeps names but no content", yes, none},
		{"power cut that keeps some changes", func() bool { return random.IntN(2) == 0 }, func(n *node) string {
			if n.content == n.syncedContent {
				return n.content
			}
			return []string{n.content, n.syncedContent, n.content[:len(n.content)/2]}[random.IntN(3)]
		}},
	}
}

// image is a tree after a crash, parents first.
type image []item

type item struct {
	path    string
	node    *node // items that share one are hard links
	content string
}

func (n *node) crash(mode crashMode) image {
	var result image
	contents := map[*node]string{}
	var add func(dir *node, path string)
	add = func(dir *node, path string) {
		entries := maps.Clone(dir.syncedEntries)
		for _, e := range dir.pending {
			if mode.keepsEdit() {
				e.applyTo(entries)
			}
		}
		for _, name := range slices.Sorted(maps.Keys(entries)) {
			child := entries[name]
			if _, known := contents[child]; !known {
				contents[child] = mode.keptContent(child)
			}
			result = append(result, item{path + name, child, contents[child]})
			if child.mode.IsDir() {
				add(child, path+name+"/")
			}
		}
	}
	add(n, "")
	return result
}

func (im image) key() [sha256.Size]byte {
	sum := sha256.New()
	for _, it := range im {
		fmt.Fprintf(sum, "%s\x00%d\x00%s", it.path, len(it.content), it.content)
	}
	return [sha256.Size]byte(sum.Sum(nil))
}

func (im image) writeTo(dir string) error {
	written := map[*node]string{}
	for _, it := range im {
		var err error
		path := filepath.Join(dir, it.path)
		first, linked := written[it.node]
		if it.node.mode.IsDir() {
			err = os.Mkdir(path, 0o777)
		} else if linked {
			err = os.Link(first, path)
		} else {
			err = os.WriteFile(path, []byte(it.content), it.node.mode)
		}
		if err != nil {
			return err
		}
		written[it.node] = path
	}
	return nil
}
