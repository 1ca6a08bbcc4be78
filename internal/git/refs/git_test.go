package refs_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"packd/internal/git/gitconfig"
	"packd/internal/git/object"
	"packd/internal/git/refs"
	"packd/internal/testkit/gittest"
)

// withGit makes a repository with three commits through stock Git.
func (l layout) withGit(t *testing.T) (*gittest.Repo, *fixture, []object.ID) {
	flags := []string{"--object-format=" + l.format.String()}
	if l.storage == "reftable" {
		flags = append(flags, "--ref-format=reftable")
		if usage, _ := gittest.At(t, t.TempDir()).Try("init", "-h"); !strings.Contains(usage, "ref-format") {
			t.Skip("this Git has no reftable; put Git 2.45 or later on the PATH")
		}
	}
	git := gittest.Init(t, flags...)
	var commits []object.ID
	for _, text := range []string{"a", "b", "c"} {
		id, err := l.format.Parse(git.Commit("file", text))
		must(t, err)
		commits = append(commits, id)
	}
	return git, l.open(t, git.Dir+"/.git", unsynced{}), commits
}

func (f *fixture) agreesWith(git *gittest.Repo) {
	f.t.Helper()
	var got strings.Builder
	for ref := range f.snapshot().All("") {
		fmt.Fprintln(&got, ref.ID, ref.Name, ref.Target)
	}
	if want := string(git.Pipe(nil, "for-each-ref", "--format=%(objectname) %(refname) %(symref)")); got.String() != want {
		f.t.Fatalf("we list\n%.2000s\nGit lists\n%.2000s", &got, want)
	}
}

func TestTakingTurnsWithGit(t *testing.T) {
	eachLayout(t, layouts, func(t *testing.T, l layout) {
		git, f, commits := l.withGit(t)
		git.Git("tag", "-am", "one", "v1")
		git.Git("symbolic-ref", "refs/remotes/origin/HEAD", string(main))
		git.Git("symbolic-ref", "refs/heads/dangling", "refs/heads/nowhere")
		f.agreesWith(git)
		git.Git("symbolic-ref", "-d", "refs/heads/dangling")
		git.Git("pack-refs", "--all")
		if tag, _ := f.snapshot().Get("refs/tags/v1"); tag.Peeled != commits[2] {
			t.Errorf("the tag is %+v", tag)
		}

		var many []refs.Update // several levels of index in a reftable
		for i := range 600 {
			many = append(many, refs.Update{Name: refs.Name(fmt.Sprintf("refs/heads/%d%s", i, strings.Repeat("/"+strings.Repeat("x", 200), 1+i%2))), New: commits[0]})
		}
		f.commit(many...)
		f.agreesWith(git)
		for _, i := range []int{0, 301, 599} {
			if got := git.Git("rev-parse", string(many[i].Name)+"@{0}"); got != commits[0].String() {
				t.Errorf("Git finds %s in the log of ref %d", got, i)
			}
			git.Git("update-ref", string(many[i].Name), commits[1].String(), commits[0].String())
		}
		f.expect(single(refs.Update{Name: many[0].Name, Old: commits[0]}, refs.Update{Name: many[1].Name, Old: commits[0]}), refs.ErrStale, nil)
		must(t, f.Pack(nil))
		f.agreesWith(git)
		git.Git("update-ref", "-d", string(many[2].Name))
		git.Git("pack-refs", "--all")
		f.agreesWith(git)
		if got := git.Git("show-ref", "-d", "v1"); !strings.HasSuffix(got, commits[2].String()+" refs/tags/v1^{}") {
			t.Errorf("Git peels the tag to %q", got)
		}
		git.Fsck()
		f.isTidy()
	})
}

func TestReflogsReadAsGitsOwn(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		git, f, commits := l.withGit(t)
		git.Git("update-ref", "--create-reflog", "refs/tags/logged", "HEAD")
		git.Git("branch", "topic")
		tx := single(refs.Update{Name: main, Old: commits[2], New: commits[0]}, refs.Update{Name: topic, Old: commits[2]},
			refs.Update{Name: "refs/tags/logged", Old: commits[2], New: commits[0]}, refs.Update{Name: "refs/tags/plain", New: commits[0]})
		tx.Committer, tx.When = "Bob\nB <bob@example.org>", time.Unix(1700000000, 0).In(time.FixedZone("", -(8*60+30)*60))
		must(t, errors.Join(f.Commit(tx)...))
		for _, name := range []string{"HEAD", "refs/heads/main", "refs/tags/logged"} {
			want := commits[0].String() + " Bob B|bob@example.org|push"
			got := git.Git("log", "-g", "-1", "--date=raw", "--format=%H %gn|%ge|%gs %gD", name)
			if !strings.HasPrefix(got, want) || !strings.HasSuffix(got, "@{1700000000 -0830}") || git.Git("rev-parse", name+"@{1}") != commits[2].String() {
				t.Errorf("the log of %s ends in %q", name, got)
			}
		}
		for _, name := range []string{"refs/heads/topic", "refs/tags/plain"} {
			if _, err := git.Try("reflog", "exists", name); err == nil {
				t.Errorf("%s has a log", name)
			}
		}
	})
}

func TestRacingWithGitLosesNoUpdate(t *testing.T) {
	eachLayout(t, []layout{filesLayout, reftableLayout}, func(t *testing.T, l layout) {
		git, f, commits := l.withGit(t)
		won := 0
		for round := range 20 {
			f.commit(refs.Update{Name: nested, New: commits[0], SkipOldCheck: true})
			var theirs error
			var group sync.WaitGroup
			group.Go(func() { _, theirs = git.Try("update-ref", string(nested), commits[1].String(), commits[0].String()) })
			group.Go(func() { _, _ = git.Try("pack-refs", "--all") })
			time.Sleep(time.Duration(round) * 200 * time.Microsecond)
			ours := f.Commit(single(refs.Update{Name: nested, Old: commits[0], New: commits[2]}))[0]
			group.Wait()
			ref, _ := f.snapshot().Get(nested)
			if (ours == nil) != (ref.ID == commits[2]) || (theirs == nil) != (ref.ID == commits[1]) {
				t.Fatalf("we got %v, Git got %v, and the ref is %s of %v", ours, theirs, ref.ID, commits)
			}
			if ref.ID != commits[0] {
				won++
			}
		}
		if won == 0 {
			t.Error("no round had a winner")
		}
	})
}

func TestLinkedWorkTree(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		git, f, commits := l.withGit(t)
		git.Git("worktree", "add", "-b", "topic", "linked")
		git.Git("update-ref", "refs/bisect/first", "HEAD")
		linked := gittest.At(t, git.Dir+"/linked")
		linked.Git("update-ref", "refs/bisect/second", "HEAD")
		gitDir := f.dir + "/worktrees/linked"
		cfg, err := gitconfig.Load(gitDir, f.dir, false)
		must(t, err)
		store, err := refs.Open(refs.Options{GitDir: gitDir, CommonDir: f.dir, Format: l.format, Config: cfg})
		must(t, err)
		g := &fixture{store, l, t, f.dir}
		g.commit(refs.Update{Name: topic, Old: commits[2], New: commits[0]})
		if head, _ := g.snapshot().Get(refs.Head); head.Target != topic || head.ID != commits[0] {
			t.Errorf("the work tree's HEAD is %+v", head)
		}
		must(t, g.Pack(nil))
		g.agreesWith(linked)
		f.agreesWith(git)
	})
}

func TestSharedRepositoryModes(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		f := l.create(t, "[core]", "sharedRepository = 0660", "logAllRefUpdates = true")
		f.commit(l.move(nested, 0, 1))
		want := map[string]os.FileMode{"packd-refs": os.ModeDir | os.ModeSetgid | 0o770, "packd-refs/0": 0o660, "reftable/tables.list": 0o660}
		if l.storage == "files" {
			delete(want, "reftable/tables.list")
			want[string(nested)], want["logs/"+string(nested)], want[string(topic)] = 0o660, 0o660, want["packd-refs"]
		}
		for path, mode := range want {
			info, err := os.Stat(f.dir + "/" + path)
			must(t, err)
			if info.Mode() != mode {
				t.Errorf("%s has mode %s, want %s", path, info.Mode(), mode)
			}
		}
	})
}

func TestOddFilesReadAsInGit(t *testing.T) {
	t.Parallel()
	git, f, commits := filesLayout.withGit(t)
	a, b := commits[0].String(), commits[1].String()
	writeFile(t, f.dir+"/packed-refs", b+" refs/tags/z\n"+a+" refs/heads/garbled\n"+a+" refs/tags/bad~name\n"+a+" refs/heads/in-dir\n")
	writeFile(t, f.dir+"/refs/heads/garbled", "not an id\n")
	writeFile(t, f.dir+"/refs/heads/crlf", a+"\r\n")
	writeFile(t, f.dir+"/refs/heads/bare", strings.ToUpper(a))
	writeFile(t, f.dir+"/refs/heads/tight", "ref:refs/tags/z")
	must(t, os.MkdirAll(f.dir+"/refs/heads/in-dir/empty", 0o777))
	must(t, os.Remove(f.dir+"/HEAD"))
	must(t, os.Symlink("refs/heads/main", f.dir+"/HEAD"))
	f.agreesWith(git)
	if head, _ := f.snapshot().Get(refs.Head); head.Target != main {
		t.Errorf("HEAD is %+v", head)
	}
	if got := fmt.Sprint(f.snapshot().Broken()); got != "[refs/heads/garbled refs/tags/bad~name]" {
		t.Errorf("broken: %s", got)
	}
	f.expect(single(refs.Update{Name: "refs/heads/garbled", New: commits[0]}), refs.ErrBroken)
	f.commit(refs.Update{Name: "refs/heads/garbled", SkipOldCheck: true}, refs.Update{Name: "refs/heads/in-dir", Old: commits[0], New: commits[1]})
	f.agreesWith(git)

	writeFile(t, f.dir+"/packed-refs", a+" refs/tags/cut-sho")
	if _, err := f.Snapshot(); err == nil || !strings.Contains(err.Error(), "packed-refs is damaged") {
		t.Errorf("a truncated packed-refs gave %v", err)
	}
}

func TestNamesAreJudgedAsByGit(t *testing.T) {
	t.Parallel()
	git := gittest.At(t, t.TempDir())
	for _, name := range []string{"a", "a/b", "", "/a", "a/", "a//b", ".a", "a/.b", "a.", "a./b", "a..b", "a.lock", "a.lock/b", "a.locks",
		"@", "a/@", "a@{b", "a{@b", "a b", "a\tb", "a\x7f", "a~", "a^", "a:", "a?", "a*", "a[", "a]", `a\b`, "ä/\xff"} {
		_, theirs := git.Try("check-ref-format", "--allow-onelevel", name)
		if ours := refs.CheckName(refs.Name(name)); (ours == nil) != (theirs == nil) {
			t.Errorf("%q: we say %v, Git says %v", name, ours, theirs)
		}
	}
}

func TestScopeShowsWhatUploadPackShows(t *testing.T) {
	t.Parallel()
	git, f, commits := filesLayout.withGit(t)
	const inner = "refs/namespaces/a/refs/namespaces/b/"
	for _, name := range []refs.Name{"refs/x/1", "refs/x/2", "refs/xx/1", "refs/y/1", "refs/z/1"} {
		f.commit(refs.Update{Name: name, New: commits[0]}, refs.Update{Name: inner + name, New: commits[0]})
	}
	for _, rule := range [][2]string{{"transfer", "refs/x/"}, {"uploadpack", "!refs/x/2"}, {"transfer", "^" + inner + "refs/y"}, {"receive", "refs/z"}} {
		git.Git("config", "--add", rule[0]+".hideRefs", rule[1])
	}
	cfg, err := gitconfig.Load(f.dir, "", false)
	must(t, err)
	for _, namespace := range []string{"", "a/b"} {
		scope, got := refs.NewScope(cfg, "uploadpack", namespace), ""
		for ref := range f.snapshot().All("") {
			if scope.Visible(ref.Name) {
				name, _ := scope.Strip(ref.Name)
				got += fmt.Sprintf("%s\t%s\n", ref.ID, name)
			}
		}
		if want := git.Pipe(nil, "ls-remote", "--refs", "--upload-pack=git --namespace='"+namespace+"' upload-pack", "."); got != string(want) {
			t.Errorf("in namespace %q we show\n%sGit shows\n%s", namespace, got, want)
		}
	}
}

func TestCopyIsARepositoryWithTheSameRefs(t *testing.T) {
	eachLayout(t, layouts[1:3], func(t *testing.T, l layout) {
		git, f, commits := l.withGit(t)
		git.Git("tag", "-am", "one", "v1")
		git.Git("pack-refs", "--all")
		git.Git("symbolic-ref", "refs/remotes/origin/HEAD", string(main))
		f.commit(refs.Update{Name: main, Old: commits[2], New: commits[1]}, refs.Update{Name: "refs/bisect/bad", New: commits[0]})
		copied := gittest.At(t, t.TempDir())
		must(t, f.CopyTo(copied.Dir))
		must(t, errors.Join(os.Symlink(f.dir+"/objects", copied.Dir+"/objects"), os.Symlink(f.dir+"/config", copied.Dir+"/config")))
		f.agreesWith(copied)
		if got, want := copied.Git("show-ref", "--head", "-d"), git.Git("show-ref", "--head", "-d"); got != want {
			t.Errorf("the copy has\n%s\nand the original\n%s", got, want)
		}
	})
}
