package gittest

import (
	"bytes"
	"compress/zlib"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"

	"packd/internal/git/object"
)

// Objects is an object.Reader in memory, for SHA-1 objects that Git's commands would not write.
type Objects map[object.ID]Object

// Object is the type and content of one.
type Object struct {
	Type object.Type
	Data []byte
}

// Add stores an object, well formed or not.
func (o Objects) Add(kind object.Type, data string) object.ID {
	id, _ := object.SHA1.NewHasher().Sum(kind, []byte(data)) // fails for attacks only
	o[id] = Object{kind, []byte(data)}
	return id
}

// AddTree sorts entries and stores their tree.
func (o Objects) AddTree(entries ...object.Entry) object.ID {
	slices.SortStableFunc(entries, func(a, b object.Entry) int { return a.Compare(&b) })
	var data []byte
	for _, entry := range entries {
		data = fmt.Appendf(data, "%o %s\x00%s", entry.Mode, entry.Name, entry.ID.Raw())
	}
	return o.Add(object.TypeTree, string(data))
}

// AddCommit stores a commit.
func (o Objects) AddCommit(message string, tree object.ID, parents ...object.ID) object.ID {
	data := "tree " + tree.String() + "\n"
	for _, parent := range parents {
		data += "parent " + parent.String() + "\n"
	}
	const alice = "Alice <alice@example.org> 1700000000 +0000\n"
	return o.Add(object.TypeCommit, data+"author "+alice+"committer "+alice+"\n"+message+"\n")
}

// Read implements object.Reader.
func (o Objects) Read(id object.ID) (object.Type, []byte, error) {
	found, ok := o[id]
	if !ok {
		return 0, nil, object.MissingError{ID: id}
	}
	return found.Type, found.Data, nil
}

// Stat implements object.Reader.
func (o Objects) Stat(id object.ID) (object.Type, int64, error) {
	kind, data, err := o.Read(id)
	return kind, int64(len(data)), err
}

// Stream implements object.Reader.
func (o Objects) Stream(id object.ID) (object.Type, int64, io.ReadCloser, error) {
	kind, data, err := o.Read(id)
	return kind, int64(len(data)), io.NopCloser(bytes.NewReader(data)), err
}

// Store writes objects loose into the repository.
func (r *Repo) Store(objects Objects) {
	r.t.Helper()
	root := filepath.Join(r.Git("rev-parse", "--absolute-git-dir"), "objects")
	var packed bytes.Buffer
	deflate, _ := zlib.NewWriterLevel(&packed, zlib.NoCompression)
	for id, o := range objects {
		packed.Reset()
		deflate.Reset(&packed)
		_, _ = deflate.Write(append(object.AppendHeader(nil, o.Type, int64(len(o.Data))), o.Data...))
		_ = deflate.Close()
		dir := filepath.Join(root, id.String()[:2])
		_ = os.Mkdir(dir, 0o755)
		if err := os.WriteFile(filepath.Join(dir, id.String()[2:]), packed.Bytes(), 0o644); err != nil {
			r.t.Fatal(err)
		}
	}
}
