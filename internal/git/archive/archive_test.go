package archive

import (
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/git/pktline"
	"packd/internal/git/repo"
	"packd/internal/testkit/gittest"
)

const formats = "$Format:%H %h %T %t %P %p %an %ae %al %aN %aE %at %ad %aD %ai %aI %as %cn %cI$\n" +
	"$Format:%s|%f|%b|%B|%e|%m|%%|%x41|%n|%Cred%C(bold)|%q|%+s|% s|%n%-e|%$\n" +
	"$Format:%d|%D|%(describe:tags=true,match=v*,abbrev=9)|%(describe)$ $Format:unclosed\n"

var long = strings.Repeat("0123456789", 9)

// fixture makes a bare repository with every kind of entry and attribute.
func fixture(t *testing.T, flags ...string) *gittest.Repo {
	t.Parallel()
	work := gittest.Init(t, flags...)
	work.Env = append(work.Env, "GIT_AUTHOR_DATE=1700000000 +0530", "GIT_COMMITTER_DATE=1700000500 -0800", "GIT_AUTHOR_EMAIL=old@example.com")
	work.Commit("README", "first\n")
	work.Git("tag", "-a", "-m", "One", "v1")
	work.Commit("README", "second\n")
	work.Git("tag", "v1.1")
	var script bytes.Buffer
	fmt.Fprint(&script, "commit refs/heads/main\nauthor Old <old@example.com> 1700000600 +0530\ncommitter C <c@example.com> 1700000700 -0800\n",
		"data <<END\nFix: two..lines\nof subject. \n\n\nBody.\nEND\nfrom refs/heads/main^0\n")
	add := func(mode, path, content string) {
		fmt.Fprintf(&script, "M %s inline %s\ndata %d\n%s\n", mode, path, len(content), content)
	}
	for path, content := range map[string]string{
		".gitattributes": "[attr]gone export-ignore\n*.tmp gone\n/build/ export-ignore\nVERSION export-subst\r\n*.bat eol=crlf\n" +
			"auto/* text=auto eol=crlf\n*.id ident\n\"with space\" export-ignore\n*.bin binary\ndocs/**/draft* export-ignore\n" +
			"*.u16 working-tree-encoding=UTF-16LE\n*.l1 working-tree-encoding=ISO-8859-1\n!README export-ignore\nREADME b@d export-ignore\n",
		".mailmap":            "# people\nNew Name <new@example.com> <OLD@example.com>\n",
		"docs/.gitattributes": "keep.tmp -export-ignore\n[attr]late export-ignore\n*.md late\n",
		"docs/keep.tmp":       "kept", "docs/lost.tmp": "", "docs/a/b/draft1": "", "docs/guide.md": "guide\n", "docs/a/Deep.MD": "deep\n",
		"build/out": "", "src/build/kept.c": "int x;\n", "only/lost.tmp": "", "with space": "", "empty": "", "naïve[1]": "x",
		"VERSION": formats, "run.bat": "a\nb\r\nc\rd\n\n", "raw.bin": "a\nb\n",
		"auto/text": "a\nb\n\x1a", "auto/mixed": "a\r\nb\n", "auto/binary": "a\n\x01\x02", "auto/big": strings.Repeat("a line\n", 200_000),
		"x.id":  "$Id$ $Id: old $ $Id: a b $ $Id:\n$ $Id:x$ $$Id$Id$ $Id",
		"x.u16": "snow ☃\n", "x.l1": "café\n",
		long + "/" + long: "split", long + long: "pax", long + "/" + long + "/" + long + "/x": "deep", long + "012345678/x": "edge",
	} {
		add("100644", path, content)
	}
	add("100755", "tool", "#!/bin/sh\n")
	add("120000", "link", "README")
	add("120000", "far", long+long)
	fmt.Fprintf(&script, "M 160000 %s vendor/lib\n\n", work.Git("rev-parse", "HEAD"))
	work.Pipe(script.Bytes(), "fast-import", "--quiet")
	work.Git("branch", "topic")
	work.Git("tag", "-a", "-m", "Latest", "latest")
	work.Git("config", "core.bare", "true")
	return gittest.At(t, filepath.Join(work.Dir, ".git"))
}

// ask plays the client of the service.
func ask(t *testing.T, dir string, opts Options, bounds limits.Limits, arguments ...string) ([]byte, error) {
	t.Helper()
	r, err := repo.Open(dir, repo.Options{Limits: bounds})
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	var in, out bytes.Buffer
	request := pktline.NewWriter(&in)
	for _, argument := range arguments {
		request.Line("argument " + argument)
	}
	request.Flush()
	served := errors.Join(request.Send(), Serve(t.Context(), r, &in, &out, opts))
	bands := map[byte][]byte{}
	for packets := pktline.NewReader(&out); out.Len() > 0; {
		if packet, _ := packets.Next(); len(packet.Data) > 0 {
			bands[packet.Data[0]] = append(bands[packet.Data[0]], packet.Data[1:]...)
		}
	}
	if told := bands[3]; len(told) > 0 {
		return bands[1], errors.New(string(told))
	} else if served != nil {
		t.Fatalf("the client was not told: %v", served)
	}
	return bands[1], nil
}

func requireSame(t *testing.T, git *gittest.Repo, arguments ...string) {
	t.Helper()
	want := git.Pipe(nil, append([]string{"archive"}, arguments...)...)
	got, err := ask(t, git.Dir, Options{}, limits.Default(), arguments...)
	if err != nil {
		t.Errorf("%q: %v", arguments, err)
	} else if !bytes.Equal(got, want) {
		at := 0
		for at < min(len(got), len(want)) && got[at] == want[at] {
			at++
		}
		at -= at % recordSize
		t.Errorf("%q differs at %d:\n got %.512q\nwant %.512q", arguments, at, bytes.ReplaceAll(got[at:], []byte{0}, nil), bytes.ReplaceAll(want[at:], []byte{0}, nil))
	}
}

func TestTarEqualsGits(t *testing.T) {
	for _, hash := range []string{"sha1", "sha256"} {
		t.Run(hash, func(t *testing.T) {
			git := fixture(t, "--object-format="+hash)
			for _, line := range []string{
				"HEAD", "latest", "v1", "heads/topic", "main~1", "--prefix=app-1.0/ main", "--pre app// main docs", "--prefix=x- main tool",
				"--prefix=" + long + long + "/ main tool", "main -v -- docs/ src", "main . :!auto :^*.bat", "main *.md", "main :(icase)*.md",
				"main :(glob)docs/*", "main :(glob)**/*.c", "main :(literal)naïve[1]", "main naïve[1]", "main ./docs/../src/", "main vendor",
				"main vendor/lib/", "main only", "main docs/lost.tmp", "main :(exclude)docs",
			} {
				requireSame(t, git, strings.Fields(line)...)
			}
		})
	}
}

func TestTarFollowsTheRepositorysSettings(t *testing.T) {
	git := fixture(t)
	for _, setting := range [][2]string{{"tar.umask", "027"}, {"core.eol", "crlf"}, {"core.autocrlf", "true"}, {"core.bigFileThreshold", "20"}} {
		git.Git("config", setting[0], setting[1])
		requireSame(t, git, "main")
	}
	info, rules := filepath.Join(git.Dir, "info"), []byte("docs export-ignore\n*.tmp !export-ignore\n")
	if err := errors.Join(os.MkdirAll(info, 0o755), os.WriteFile(filepath.Join(info, "attributes"), rules, 0o644)); err != nil {
		t.Fatal(err)
	}
	requireSame(t, git, "main")
	requireSame(t, git, "--worktree-attributes", "main")
	git.Env = append(git.Env, "GIT_COMMITTER_DATE=@68719476737 +0000")
	git.Git("branch", "future", git.Git("commit-tree", "-m", "Late", "v1^{tree}"))
	requireSame(t, git, "future")
}

func TestOnlyGitDefaultsFollowReplaceRefsAndGitsOrderOfNames(t *testing.T) {
	for name, change := range map[string]string{
		"blob": "replace main:tool main:README", "tree": "replace main:docs main:src", "commit": "replace main v1^{commit}",
		"tag": "tag main v1", "other ref": "update-ref refs/main v1",
	} {
		t.Run(name, func(t *testing.T) {
			git := fixture(t)
			arguments := []string{"main", ":^VERSION"} // which lists the refs
			before := git.Pipe(nil, append([]string{"archive"}, arguments...)...)
			git.Git(strings.Fields(change)...)
			after := git.Pipe(nil, append([]string{"archive"}, arguments...)...)
			if bytes.Equal(before, after) {
				t.Fatal("Git's archive did not change")
			}
			for gitDefaults, want := range map[bool][]byte{false: before, true: after} {
				got, err := ask(t, git.Dir, Options{GitDefaults: gitDefaults}, limits.Default(), arguments...)
				if err != nil || !bytes.Equal(got, want) {
					t.Errorf("GitDefaults %t: the archive differs, or: %v", gitDefaults, err)
				}
			}
		})
	}
}

func unzip(t *testing.T, data []byte) map[string]string {
	reader, err := zip.NewReader(bytes.NewReader(data), int64(len(data)))
	if err != nil {
		t.Fatal(err)
	}
	members := map[string]string{"": reader.Comment}
	for _, file := range reader.File {
		opened, _ := file.Open()
		content, err := io.ReadAll(opened)
		members[file.Name] = fmt.Sprint(file.Mode().Type(), file.Mode().IsRegular() && file.Mode()&0o100 != 0, file.Modified.Unix(), string(content), err)
	}
	return members
}

func TestCompressedFormatsHoldWhatGitsDo(t *testing.T) {
	git := fixture(t)
	for _, level := range []string{"-0", "-6"} {
		got, err := ask(t, git.Dir, Options{}, limits.Default(), "--format=zip", level, "--prefix=p/", "main")
		if err != nil || !maps.Equal(unzip(t, got), unzip(t, git.Pipe(nil, "archive", "--format=zip", "--prefix=p/", "main"))) {
			t.Errorf("zip %s differs: %v", level, err)
		}
	}
	got, _ := ask(t, git.Dir, Options{}, limits.Default(), "--format", "tar.gz", "main")
	inflater, err := gzip.NewReader(bytes.NewReader(got))
	if err != nil {
		t.Fatal(err)
	}
	if tar, err := io.ReadAll(inflater); err != nil || !bytes.Equal(tar, git.Pipe(nil, "archive", "main")) {
		t.Errorf("tar.gz differs: %v", err)
	}
	got, _ = ask(t, git.Dir, Options{}, limits.Default(), "--format=zip", "--mtime=2024-05-17 09:30:00 +0200", "main:docs/a")
	if members := unzip(t, got); members[""] != "" || !strings.Contains(members["Deep.MD"], " 1715931000deep") {
		t.Errorf("a directory with a time gives %q", members)
	}
}

func TestRefusals(t *testing.T) {
	git := fixture(t)
	secret := git.Git("commit-tree", "-m", "Secret", "v1^{tree}")
	git.Git("update-ref", "refs/heads/secret/plan", secret)
	git.Git("update-ref", "refs/heads/secret/main", "main")
	for key, value := range map[string]string{
		"transfer.hideRefs": "refs/heads/secret", "uploadarchive.allowUnreachable": "true", "tar.rev.command": "cat", "tar.rev.remote": "true",
	} {
		git.Git("config", key, value)
	}
	for line, want := range map[string]string{
		"secret/plan": "no such ref", secret: "no such ref", secret[:10] + "^{tree}": "no such ref", "main~9": "no such ref",
		"main nothing": "did not match", "main ../x": "outside", "main :(attr:x)": "not supported", "main:README": "not a directory",
		"--format=rev main": "unknown archive format", "-5 main": "does not take", "--format=zip -10 main": "does not take",
		"--add-file=config main": "cannot be used", "--output=x main": "unknown option", "--mtime=tea main": "cannot read the time",
		"--list main": "extra", "--format": "needs a value", "": "name the branch",
	} {
		if got, err := ask(t, git.Dir, Options{}, limits.Default(), strings.Fields(line)...); err == nil || !strings.Contains(err.Error(), want) || len(got) > 0 {
			t.Errorf("%q: %d bytes and %v, want %q", line, len(got), err, want)
		}
	}
	if got, err := ask(t, git.Dir, Options{}, limits.Default(), "main", "VERSION"); err != nil || bytes.Contains(got, []byte("secret")) {
		t.Errorf("a hidden ref decorates the commit, or: %v", err)
	}
	if _, err := ask(t, git.Dir, Options{GitDefaults: true}, limits.None(), "--format=rev", secret); err != nil {
		t.Errorf("Git's own rules allow this: %v", err)
	}
}

func TestBombsAreRefusedByName(t *testing.T) {
	t.Parallel()
	git := gittest.Init(t, "--bare")
	tree := func(lines ...string) string {
		return strings.TrimSpace(string(git.Pipe([]byte(strings.Join(lines, "\n")+"\n"), "mktree")))
	}
	blob := func(content string) string {
		return "100644 blob " + strings.TrimSpace(string(git.Pipe([]byte(content), "hash-object", "-w", "--stdin")))
	}
	file, wide := blob(strings.Repeat("x", 3000)), ""
	for entry, level := file, 0; level < 12; level++ {
		var lines []string
		for i := range 10 {
			lines = append(lines, fmt.Sprintf("%s\t%d", entry, i))
		}
		wide = tree(lines...)
		git.Git("tag", fmt.Sprint("level", level), wide)
		entry = "040000 tree " + wide
	}
	git.Git("tag", "escape", tree("040000 tree "+tree(file+"\tx")+"\t.."))
	subst := tree(blob("* export-subst")+"\t.gitattributes", blob("$Format:"+strings.Repeat("%H", 500)+"$")+"\tx")
	git.Git("tag", "subst", git.Git("commit-tree", "-m", "Big", subst))
	shallow, small := limits.Default(), limits.Default()
	shallow.TreeDepth, small.InflatedSize, small.MetadataSize = 2, limits.MiB, 4*limits.KiB
	for _, c := range []struct {
		bounds     limits.Limits
		line, want string
	}{
		{limits.Default(), "level11", "limits.tree_paths"}, {limits.Default(), "level11 *none*", "limits.tree_paths"},
		{limits.Default(), "escape", "not safe"}, {shallow, "level3", "limits.tree_depth"}, {small, "level2", "limits.inflated_size"},
		{small, "subst", "limits.metadata_size"}, {small, "--format=zip level1", "limits.metadata_size"},
	} {
		if _, err := ask(t, git.Dir, Options{}, c.bounds, strings.Fields(c.line)...); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s: got %v, want %s", c.line, err, c.want)
		}
	}
}

func TestServerPathsStayInTheLog(t *testing.T) {
	git := fixture(t)
	r, err := repo.Open(git.Dir, repo.Options{Limits: limits.Default()})
	if err != nil {
		t.Fatal(err)
	}
	defer r.Close()
	// A directory cannot be read as a file, and the error names it.
	unreadable := filepath.Join(git.Dir, "shallow")
	if err := os.Mkdir(unreadable, 0o777); err != nil {
		t.Fatal(err)
	}
	for _, gitDefaults := range []bool{false, true} {
		var in, out bytes.Buffer
		request := pktline.NewWriter(&in)
		request.Line("argument main")
		request.Flush()
		err := errors.Join(request.Send(), Serve(t.Context(), r, &in, &out, Options{GitDefaults: gitDefaults}))
		if err == nil || !strings.Contains(err.Error(), unreadable) {
			t.Errorf("GitDefaults %t: the log gets %v", gitDefaults, err)
		}
		if told := out.String(); !strings.Contains(told, "fatal: ") || strings.Contains(told, git.Dir) != gitDefaults {
			t.Errorf("GitDefaults %t: the client gets %q", gitDefaults, told)
		}
	}
}

func TestPatternsRunUnderABudget(t *testing.T) {
	t.Parallel()
	git, objects := gittest.Init(t, "--bare"), gittest.Objects{}
	file := func(name, content string) object.Entry {
		return object.Entry{Mode: object.ModeFile, Name: []byte(name), ID: objects.Add(object.TypeBlob, content)}
	}
	var files []object.Entry
	var ordinary, costly strings.Builder
	for i := range 1000 {
		files = append(files, file(fmt.Sprintf("file%03d.c", i), ""))
		fmt.Fprintf(&ordinary, "*.%d text\n/dir%d/** -text\n", i, i)
		fmt.Fprintf(&costly, "*?*?*[%d]*?*[A-Z]* text\n", i)
	}
	trees := map[string]object.ID{}
	for name, rules := range map[string]string{"ordinary": ordinary.String(), "costly": costly.String()} {
		trees[name] = objects.AddTree(append([]object.Entry{file(".gitattributes", rules)}, files...)...)
	}
	git.Store(objects)
	for name, tree := range trees {
		git.Git("tag", name, tree.String())
	}
	bounds := limits.Default()
	bounds.TreePaths = 200_000
	for line, refused := range map[string]bool{
		"ordinary": false, "ordinary *99* *.c": false, "costly": true,
		"ordinary *.c" + strings.Repeat(" :!*?*?*?*?*?*?*?*[A-Z]*", 60): true,
	} {
		_, err := ask(t, git.Dir, Options{}, bounds, strings.Fields(line)...)
		if (err != nil) != refused || refused && !strings.Contains(err.Error(), "limits.tree_paths") {
			t.Errorf("%.40s: %v", line, err)
		}
	}
}
