package main

import (
	"crypto/sha256"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"packd/internal/git/object"
)

// refName is a full ref name.
type refName string

// minTags is how many annotated tags a corpus has at least: each clone leaves out another one.
const minTags = 72

// corpus is a prepared repository, which no workload changes.
type corpus struct {
	gitRepo
	format   object.Format
	branch   refName
	mainline []object.ID // the default branch by first parents, newest first
	tips     []object.ID // of all heads and tags, each once
	tags     []object.ID // the annotated ones
}

// mainCorpus is the repository that --repo names, or a generated one.
func (b *bench) mainCorpus() (*corpus, error) {
	if b.repo == "" {
		return b.generatedCorpus(b.scaled(10_000), true)
	}
	source, err := filepath.Abs(b.repo)
	if err != nil {
		return nil, err
	}
	return b.corpusFrom(b.repoAt(source), b.work)
}

// corpusFrom prepares the heads and tags of source below parent, unless that was done for the same refs before.
func (b *bench) corpusFrom(source gitRepo, parent string) (*corpus, error) {
	listing, err := source.run("show-ref", "--head", "--heads", "--tags")
	if err != nil {
		return nil, fmt.Errorf("%s is not a repository with commits: %w", source.dir, err)
	}
	name := fmt.Sprintf("%s-%.6x", strings.TrimSuffix(filepath.Base(source.dir), ".git"), sha256.Sum256([]byte(listing)))
	return b.prepare(filepath.Join(parent, name), true, func(dir string) error {
		_, err := b.repoAt("").run("clone", "--quiet", "--bare", "--template=", source.dir, dir)
		return err
	})
}

// generatedCorpus without a new delta search keeps fast-import's deltas, which saves much time on a big history.
func (b *bench) generatedCorpus(commits int, searchDeltas bool) (*corpus, error) {
	name := fmt.Sprint("generated-", commits)
	if !searchDeltas {
		name += "-quick"
	}
	return b.prepare(filepath.Join(b.work, name), searchDeltas, func(dir string) error {
		repo, err := b.initRepo(dir, object.SHA1)
		if err != nil {
			return err
		}
		return repo.fastImport(func(out io.Writer) { writeHistory(out, commits) })
	})
}

func (b *bench) prepare(home string, searchDeltas bool, fill func(dir string) error) (*corpus, error) {
	dir := filepath.Join(home, "git.git")
	err := b.createOnce(dir, func(tmp string) error {
		b.logf("preparing %s", home)
		if err := fill(tmp); err != nil {
			return err
		}
		c, err := readCorpus(b.repoAt(tmp))
		if err != nil {
			return err
		}
		if err := c.padTags(); err != nil {
			return err
		}
		return c.optimize(searchDeltas)
	})
	if err != nil {
		return nil, fmt.Errorf("prepare the corpus %s: %w", home, err)
	}
	return readCorpus(b.repoAt(dir))
}

// createOnce makes dir unless it exists. An interrupted attempt leaves nothing.
func (b *bench) createOnce(dir string, fill func(tmp string) error) error {
	if _, err := os.Stat(dir); err == nil {
		return nil
	}
	parent, err := b.tempDir("draft")
	if err != nil {
		return err
	}
	tmp := filepath.Join(parent, filepath.Base(dir))
	if err := fill(tmp); err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return err
	}
	return os.Rename(tmp, dir)
}

func readCorpus(repo gitRepo) (*corpus, error) {
	c := &corpus{gitRepo: repo}
	branch, err := repo.run("symbolic-ref", "HEAD")
	if err != nil {
		return nil, err
	}
	c.branch = refName(branch)
	if c.mainline, err = repo.ids(nil, "rev-list", "--first-parent", "--max-count=20000", "HEAD"); err != nil {
		return nil, err
	}
	c.format = c.mainline[0].Format()
	listing, err := repo.run("for-each-ref", "--format=%(objectname) %(objecttype)", "refs/heads", "refs/tags")
	if err != nil {
		return nil, err
	}
	seen := map[object.ID]bool{}
	for line := range strings.SplitSeq(listing, "\n") {
		hex, kind, _ := strings.Cut(line, " ")
		id, err := object.ParseID(hex)
		if err != nil {
			return nil, err
		}
		if seen[id] {
			continue
		}
		seen[id] = true
		c.tips = append(c.tips, id)
		if kind == "tag" {
			c.tags = append(c.tags, id)
		}
	}
	return c, nil
}

func (c *corpus) padTags() error {
	return c.fastImport(func(out io.Writer) {
		for i := len(c.tags); i < minTags; i++ {
			fmt.Fprintf(out, "tag bench-%d\nfrom %s\ntagger %s %d +0000\ndata 0\n\n",
				i, c.mainline[i*len(c.mainline)/minTags], signature, firstCommitTime)
		}
	})
}

func (c *corpus) optimize(searchDeltas bool) error {
	repack := []string{"repack", "-adbq"}
	if searchDeltas {
		repack = append(repack, "-F")
	}
	for _, args := range [][]string{repack, {"commit-graph", "write", "--reachable"}, {"pack-refs", "--all"}} {
		if _, err := c.run(args...); err != nil {
			return err
		}
	}
	return nil
}

// copyTree copies a directory. Packs never change, so they are linked where that is possible.
func copyTree(from, to string) error {
	return filepath.WalkDir(from, func(path string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		target := filepath.Join(to, strings.TrimPrefix(path, from))
		if entry.IsDir() {
			return os.MkdirAll(target, 0o755)
		}
		if kind := filepath.Ext(path); (kind == ".pack" || kind == ".idx") && os.Link(path, target) == nil {
			return nil
		}
		return copyFile(path, target)
	})
}

func copyFile(from, to string) error {
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	defer source.Close()
	return writeFile(to, func(out io.Writer) error {
		_, err := io.Copy(out, source)
		return err
	})
}

func writeFile(path string, write func(io.Writer) error) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	if err := write(file); err != nil {
		file.Close()
		return err
	}
	return file.Close()
}
