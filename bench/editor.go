package main

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"packd/internal/git/delta"
	"packd/internal/git/object"
	"packd/internal/git/pack"
)

// editor makes the pushes that an author makes, without Git, which could not prepare a minute's worth
// in reasonable time. Each changes one file, and is a thin pack.
type editor struct {
	format   object.Format
	ref      refName
	tip      object.ID
	count    int
	files    []editable
	versions map[string]version // of the files and their directories, by path; the root's is empty
}

// version is the present content of a path.
type version struct {
	id      object.ID
	content []byte
}

// newEditors gives each concurrent client a branch of its own, from the tip of the default one.
func (b *bench) newEditors(c *corpus, folder string) ([]*editor, error) {
	a, err := b.newAuthor(c)
	if err != nil {
		return nil, err
	}
	versions := map[string]version{}
	for i, file := range a.files {
		if unquoted, err := strconv.Unquote(file.path); err == nil {
			a.files[i].path = unquoted
		}
		if err := c.readVersions(versions, a.files[i].path, object.TypeBlob); err != nil {
			return nil, err
		}
	}
	editors := make([]*editor, clientCount)
	for client := range editors {
		ref := refName(fmt.Sprint("refs/heads/", folder, "/", client))
		editors[client] = &editor{format: c.format, ref: ref, tip: c.mainline[0], files: a.files, versions: maps.Clone(versions)}
	}
	return editors, nil
}

// readVersions adds a path and the directories above it.
func (c *corpus) readVersions(versions map[string]version, path string, kind object.Type) error {
	if _, known := versions[path]; known {
		return nil
	}
	var content bytes.Buffer
	if err := c.pipe(nil, &content, "cat-file", kind.String(), c.mainline[0].String()+":"+path); err != nil {
		return err
	}
	versions[path] = version{hashObject(c.format, kind, content.Bytes()), content.Bytes()}
	dir, _ := splitPath(path)
	return c.readVersions(versions, dir, object.TypeTree)
}

func splitPath(path string) (dir, name string) {
	slash := strings.LastIndexByte(path, '/')
	return path[:max(slash, 0)], path[slash+1:]
}

// hashObject does without collision detection, to leave the processors to the server.
func hashObject(format object.Format, kind object.Type, content []byte) object.ID {
	sum := format.NewChecksum()
	sum.Write(object.AppendHeader(nil, kind, int64(len(content))))
	sum.Write(content)
	return format.FromRaw(sum.Sum(nil))
}

func (e *editor) next() (smallPush, error) {
	file := e.files[e.count%len(e.files)]
	note := fmt.Sprintf("Change %d on %s\n", e.count, e.ref)
	entries := []packEntry{e.change(file.path, object.TypeBlob, []byte(file.content+note))}
	for path := file.path; path != ""; {
		dir, name := splitPath(path)
		old := entries[len(entries)-1].replaced
		content := bytes.Replace(e.versions[dir].content, entryEnd(name, old), entryEnd(name, e.versions[path].id), 1)
		entries = append(entries, e.change(dir, object.TypeTree, content))
		path = dir
	}
	commit := fmt.Appendf(nil, "tree %s\nparent %s\nauthor %s %d +0000\ncommitter %[3]s %[4]d +0000\n\n%s",
		e.versions[""].id, e.tip, signature, time.Now().Unix(), note)
	entries = append(entries, packEntry{kind: pack.Kind(object.TypeCommit), data: commit})
	slices.Reverse(entries)

	u := update{e.ref, e.tip, hashObject(e.format, object.TypeCommit, commit)}
	if e.count == 0 {
		u.old = e.format.Zero()
	}
	e.tip = u.new
	e.count++
	return e.encode(u, entries)
}

// entryEnd is what follows the mode in a tree's entry.
func entryEnd(name string, id object.ID) []byte { return append([]byte(" "+name+"\x00"), id.Raw()...) }

type packEntry struct {
	kind     pack.Kind
	data     []byte
	replaced object.ID
}

// change gives a path new content, which is sent as a delta on the old if that halves it, as Git would.
func (e *editor) change(path string, kind object.Type, content []byte) packEntry {
	old := e.versions[path]
	e.versions[path] = version{hashObject(e.format, kind, content), content}
	if instructions := delta.NewIndex(old.content).Encode(content, len(content)/2); instructions != nil {
		return packEntry{pack.RefDelta, instructions, old.id}
	}
	return packEntry{pack.Kind(kind), content, old.id}
}

func (e *editor) encode(u update, entries []packEntry) (smallPush, error) {
	body := bytes.NewBuffer(u.command())
	out := pack.NewWriter(body, e.format, len(entries))
	defer out.Abort()
	for _, entry := range entries {
		header := pack.Entry{Kind: entry.kind, Size: int64(len(entry.data)), BaseID: entry.replaced}
		if err := out.Add(header, pack.Deflate(entry.data, pack.Quick)); err != nil {
			return smallPush{}, err
		}
	}
	err := out.Finish()
	return smallPush{u, body.Bytes()}, err
}
