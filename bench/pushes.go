package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"packd/internal/base/limits"
	"packd/internal/git/object"
)

// pushesEach is how many pushes each concurrent client makes in a round.
const pushesEach = 4

// smallPush is one commit that changes one file, packed by Git as for a real push.
type smallPush struct {
	update
	body []byte
}

func (p smallPush) post(to remote) error { return to.push(p.update, bytes.NewReader(p.body)) }

func sendPushes(to remote, pushes ...smallPush) error {
	for _, p := range pushes {
		if err := to.advertise(receivePack); err != nil {
			return err
		}
		if err := p.post(to); err != nil {
			return err
		}
	}
	return nil
}

// author commits on top of a corpus, in a repository of its own.
type author struct {
	gitRepo
	corpus *corpus
	files  []editable
}

type editable struct {
	path    string // quoted as Git does
	content string
}

func (b *bench) newAuthor(c *corpus) (*author, error) {
	repo, err := b.initWithAlternate(c.gitRepo, c.format)
	if err != nil {
		return nil, err
	}
	listing, err := c.run("ls-tree", "-r", "--long", "HEAD")
	if err != nil {
		return nil, err
	}
	var candidates []editable
	for line := range strings.SplitSeq(listing, "\n") {
		facts, path, _ := strings.Cut(line, "\t")
		if fields := strings.Fields(facts); len(fields) == 4 && fields[0] == "100644" && !strings.Contains(path, ".git") {
			if size, _ := strconv.Atoi(fields[3]); size < 64<<10 {
				candidates = append(candidates, editable{path, fields[2]})
			}
		}
	}
	if len(candidates) == 0 {
		return nil, errors.New("the default branch has no small file to change")
	}
	a := &author{gitRepo: repo, corpus: c}
	for i := 0; i < len(candidates); i += 1 + len(candidates)/50 {
		var content strings.Builder
		if err := c.pipe(nil, &content, "cat-file", "blob", candidates[i].content); err != nil {
			return nil, err
		}
		a.files = append(a.files, editable{candidates[i].path, content.String()})
	}
	return a, nil
}

// commit makes a line of pushes to ref, which is the default branch or a new one that starts at its tip.
func (a *author) commit(ref refName, count int) ([]smallPush, error) {
	parent := a.corpus.mainline[0]
	err := a.fastImport(func(out io.Writer) {
		for i := range count {
			file := a.files[i%len(a.files)]
			note := fmt.Sprintf("Change %d on %s after %s\n", i, ref, parent.Short())
			fmt.Fprintf(out, "commit %s\ncommitter %s %d +0000\ndata %d\n%s", ref, signature, time.Now().Unix(), len(note), note)
			if i == 0 {
				fmt.Fprintf(out, "from %s\n", parent)
			}
			fmt.Fprintf(out, "M 100644 inline %s\ndata %d\n%s%s\n", file.path, len(file.content)+len(note), file.content, note)
		}
	})
	if err != nil {
		return nil, err
	}
	commits, err := a.ids(nil, "rev-list", "--reverse", "--topo-order", string(ref), "^"+parent.String())
	if err != nil {
		return nil, err
	}
	pushes := make([]smallPush, count)
	for i, id := range commits {
		u := update{ref, parent, id}
		if i == 0 && ref != a.corpus.branch {
			u.old = a.corpus.format.Zero()
		}
		body := bytes.NewBuffer(u.command())
		revisions := strings.NewReader(fmt.Sprintf("%s\n^%s\n", id, parent))
		if err := a.pipe(revisions, body, "pack-objects", "-q", "--revs", "--stdout", "--thin", "--delta-base-offset", "--no-use-bitmap-index"); err != nil {
			return nil, err
		}
		pushes[i] = smallPush{u, body.Bytes()}
		parent = id
	}
	return pushes, nil
}

func (b *bench) commitOn(c *corpus, count int) ([]smallPush, error) {
	a, err := b.newAuthor(c)
	if err != nil {
		return nil, err
	}
	return a.commit(c.branch, count)
}

func planPush(b *bench, c *corpus, rounds int) (plan, error) {
	pushes, err := b.commitOn(c, rounds+1)
	return plan{
		round: func(s server, i int) (request, error) {
			return func() (limits.Bytes, error) { return 0, sendPushes(s.remote(corpusName), pushes[i]) }, nil
		},
		check: func(s server) error { return b.checkPush(s, pushes[0].update) },
	}, err
}

// clientCommits gives each concurrent client a line of pushes to a branch of its own.
func (b *bench) clientCommits(c *corpus, rounds int, folder string) (lines [clientCount][]smallPush, err error) {
	a, err := b.newAuthor(c)
	for client := 0; client < clientCount && err == nil; client++ {
		lines[client], err = a.commit(refName(fmt.Sprint("refs/heads/", folder, "/", client)), (rounds+1)*pushesEach)
	}
	return lines, err
}

func planPushesToOneRepo(b *bench, c *corpus, rounds int) (plan, error) {
	return b.planParallelPushes(c, rounds, "bench-crowd", func(int) repoName { return corpusName })
}

func (b *bench) planParallelPushes(c *corpus, rounds int, folder string, repoOf func(client int) repoName) (plan, error) {
	lines, err := b.clientCommits(c, rounds, folder)
	return plan{
		round: func(s server, i int) (request, error) {
			return func() (limits.Bytes, error) {
				return 0, parallel(clientCount, func(client int) error {
					return sendPushes(s.remote(repoOf(client)), lines[client][i*pushesEach:][:pushesEach]...)
				})
			}, nil
		},
		check: func(s server) error {
			dirOf, err := s.onDisk()
			if err != nil {
				return err
			}
			for client, line := range lines {
				last := line[pushesEach-1]
				if err := b.repoAt(dirOf(repoOf(client))).checkUpdated(update{last.ref, c.mainline[0], last.new}); err != nil {
					return err
				}
			}
			return nil
		},
	}, err
}

func importName(round int) repoName { return repoName(fmt.Sprint("import-", round)) }

func planImport(b *bench, c *corpus, rounds int) (plan, error) {
	if rounds >= len(c.mainline) {
		return plan{}, errTooSmall
	}
	dir, err := b.tempDir("import")
	path := filepath.Join(dir, "body")
	packed := -1
	updateOf := func(round int) update { return update{c.branch, c.format.Zero(), c.mainline[round]} }
	return plan{
		round: func(s server, i int) (request, error) {
			if packed != i {
				if err := c.writeWholePush(path, updateOf(i)); err != nil {
					return nil, err
				}
				packed = i
			}
			send := func() (limits.Bytes, error) { return 0, pushFile(s.remote(importName(i)), updateOf(i), path) }
			return send, s.create(importName(i), c.format)
		},
		check: func(s server) error {
			dirOf, err := s.onDisk()
			if err != nil {
				return err
			}
			imported := b.repoAt(dirOf(importName(0)))
			tips, err := imported.ids(nil, "rev-parse", "--verify", string(c.branch))
			if err != nil {
				return err
			}
			if !slices.Equal(tips, c.back(0)) {
				return fmt.Errorf("%s is at %s, not at %s", c.branch, tips[0], c.mainline[0])
			}
			_, err = imported.run("fsck", "--no-dangling")
			return err
		},
	}, err
}

// writeWholePush saves the body of a push that creates a ref in an empty repository.
func (r gitRepo) writeWholePush(path string, u update) error {
	return writeFile(path, func(out io.Writer) error {
		if _, err := out.Write(u.command()); err != nil {
			return err
		}
		return r.pipe(idLines([]object.ID{u.new}), out, "pack-objects", "-q", "--revs", "--stdout", "--delta-base-offset")
	})
}

func pushFile(to remote, u update, path string) error {
	body, err := os.Open(path)
	if err != nil {
		return err
	}
	defer body.Close()
	if err := to.advertise(receivePack); err != nil {
		return err
	}
	return to.push(u, body)
}
