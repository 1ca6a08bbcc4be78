package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"packd/internal/git/object"
)

// initWithAlternate makes an empty repository that reads the objects of source.
func (b *bench) initWithAlternate(source gitRepo, format object.Format) (gitRepo, error) {
	dir, err := b.tempDir("client")
	if err != nil {
		return gitRepo{}, err
	}
	repo, err := b.initRepo(dir, format)
	if err != nil {
		return repo, err
	}
	return repo, os.WriteFile(filepath.Join(dir, "objects/info/alternates"), []byte(filepath.Join(source.dir, "objects")+"\n"), 0o644)
}

// checkPack has Git index a pack, and then requires that it hold all that the client lacks, nothing
// that the query does not reach, and no delta on a base that the client would not have.
func (b *bench) checkPack(source gitRepo, q query, path string) error {
	sent, bases, err := b.indexPack(source, q.wants[0].Format(), path)
	if err != nil {
		return err
	}
	reached, err := source.reachable(q)
	if err != nil {
		return err
	}
	had, err := source.reachable(query{wants: q.haves})
	if err != nil {
		return err
	}
	for id := range reached {
		if !sent.Has(id) && !had.Has(id) {
			return fmt.Errorf("the pack lacks %s", id)
		}
	}
	for id := range sent {
		if !reached.Has(id) {
			return fmt.Errorf("the pack holds %s, which was not asked for", id)
		}
	}
	for id := range bases {
		if !had.Has(id) {
			return fmt.Errorf("the pack has a delta on %s, which the client lacks", id)
		}
	}
	return nil
}

// indexPack returns the objects of a pack, and the bases that Git had to add to it.
func (b *bench) indexPack(source gitRepo, format object.Format, path string) (sent, bases object.IDSet, err error) {
	client, err := b.initWithAlternate(source, format)
	if err != nil {
		return nil, nil, err
	}
	defer os.RemoveAll(client.dir)
	pack, err := os.Open(path)
	if err != nil {
		return nil, nil, err
	}
	defer pack.Close()
	info, err := pack.Stat()
	if err != nil {
		return nil, nil, err
	}
	named, err := client.feed(pack, "index-pack", "--stdin", "--fix-thin")
	if err != nil {
		return nil, nil, err
	}
	index, err := os.Open(filepath.Join(client.dir, "objects/pack/pack-"+strings.TrimPrefix(named, "pack\t")+".idx"))
	if err != nil {
		return nil, nil, err
	}
	defer index.Close()
	listing, err := client.feed(index, "show-index", "--object-format="+format.String())
	if err != nil {
		return nil, nil, err
	}
	sent, bases = object.IDSet{}, object.IDSet{}
	for line := range strings.Lines(listing) {
		var offset int64
		var hex string
		if _, err := fmt.Sscan(line, &offset, &hex); err != nil {
			return nil, nil, err
		}
		id, err := format.Parse(hex)
		if err != nil {
			return nil, nil, err
		}
		if offset < info.Size()-int64(format.Size()) {
			sent.Add(id)
		} else {
			bases.Add(id)
		}
	}
	return sent, bases, nil
}

// reachable is what a client with no objects would need for q.
func (r gitRepo) reachable(q query) (object.IDSet, error) {
	args := []string{"rev-list", "--objects", "--no-object-names", "--stdin", "--use-bitmap-index"}
	if q.shallow {
		args[len(args)-1] = "--max-count=1"
	}
	if q.blobless {
		args = append(args, "--filter=blob:none")
	}
	ids, err := r.ids(idLines(q.wants), args...)
	return object.NewIDSet(ids), err
}

func (b *bench) checkPush(s server, u update) error {
	dirOf, err := s.onDisk()
	if err != nil {
		return err
	}
	return b.repoAt(dirOf(corpusName)).checkUpdated(u)
}

// checkUpdated requires that Git find an update in a server's directory, with all its new objects.
func (r gitRepo) checkUpdated(u update) error {
	got, err := r.run("rev-parse", "--verify", string(u.ref))
	if err != nil {
		return err
	}
	if got != u.new.String() {
		return fmt.Errorf("%s is at %s, not at %s", u.ref, got, u.new)
	}
	args := []string{"rev-list", "--verify-objects", u.new.String()}
	if !u.old.IsZero() {
		args = append(args, "^"+u.old.String())
	}
	return r.pipe(nil, io.Discard, args...)
}
