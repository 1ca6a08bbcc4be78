package e2e

import (
	"fmt"
	"net/http"
	"strings"
	"testing"

	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

// heavyRepo has a branch for each way in which a page can be costly.
type heavyRepo struct {
	gittest.Objects
	refs strings.Builder
}

func (r *heavyRepo) file(name, content string) object.Entry {
	return object.Entry{Mode: object.ModeFile, Name: []byte(name), ID: r.Add(object.TypeBlob, content)}
}

func (r *heavyRepo) files(count int, format string, content func(int) string) (entries []object.Entry) {
	for i := range count {
		entries = append(entries, r.file(fmt.Sprintf(format, i), content(i)))
	}
	return entries
}

func (r *heavyRepo) dir(name string, entries ...object.Entry) object.Entry {
	return object.Entry{Mode: object.ModeTree, Name: []byte(name), ID: r.AddTree(entries...)}
}

// branch makes a commit for each tree.
func (r *heavyRepo) branch(name, message string, trees ...[]object.Entry) {
	var parents []object.ID
	for _, entries := range trees {
		parents = []object.ID{r.AddCommit(message, r.AddTree(entries...), parents...)}
	}
	fmt.Fprintf(&r.refs, "create refs/heads/%s %s\n", name, parents[0])
}

var deepDirectory = strings.Repeat("/"+strings.Repeat("%", 199), 19)

func newHeavyRepo() *heavyRepo {
	r, many := &heavyRepo{Objects: gittest.Objects{}}, strings.Repeat
	empty := func(int) string { return "" }
	r.branch("main", "Files", []object.Entry{
		r.file("a.json", many(`{"a":"1","b":"<x>","c":"y","d":"z","e":"w","f":1}`+"\n", 20_000)),
		r.file("b.php", many("<?php /* \" ", 90_000)),
		r.file("c.txt", many(`"`, 2<<20)),
		r.file("d.md", many("- **Fixed** `a_b` in [the parser](docs/x.md)\n", 2000)),
		r.file("e.md", many("# \"\n", 60_000)),
		r.file("f.md", many("```go\nvar a = 1\n```\n\n", 2000)),
		r.file("g.txt", "\xff\xfe"+many("\x2e\x20", 1<<20)),
	})
	version := func(v int) []object.Entry {
		return r.files(40, "%02d.c", func(i int) string { return many("int a = f(\"b\");\n", 15_000) + fmt.Sprintln(i, v) })
	}
	r.branch("long", "Long files", version(1), version(2))
	r.branch("many", "Many files", r.files(400, "%03d.go", func(i int) string { return many(fmt.Sprintf("var a = %d\n", i), 33) }))
	r.branch("lines", "Short lines", r.files(3, "%d", func(i int) string { return many("\n", 500_000+i) }))
	r.branch("message", many("\"", 20<<20), r.files(1, "%d", empty))
	r.branch("wide", "Wide", r.files(450_000, "%06d", empty))
	deep := r.files(1000, "%03d", empty)
	for _, name := range strings.Split(deepDirectory, "/")[1:] {
		deep = []object.Entry{r.dir(name, deep...)}
	}
	r.branch("deep", "Deep", deep)
	var history [][]object.Entry
	for i := range 40 {
		history = append(history, append(r.files(500, "%03d"+many("x", 4000), empty), r.file("y", fmt.Sprint(i))))
	}
	r.branch("history", "Large trees", history...)
	return r
}

func TestCostlyPagesFitTheLeastMemory(t *testing.T) {
	skipIfRace(t)
	t.Parallel()
	s, git, heavy := newInstance(t), gittest.Init(t, "--bare"), newHeavyRepo()
	git.Store(heavy.Objects)
	git.Pipe([]byte(heavy.refs.String()), "update-ref", "--stdin")
	s.packd("repo", "create", "app", "--public")
	admin := s.login("root", "--admin")
	s.start()
	git.Git("push", "--all", admin+"/app.git")
	s.crash()
	s.configure("[limits]\nmemory = \"64 MiB\"")
	s.start()
	for page, want := range map[string]string{
		"tree/main/a.json": `<tr id="L20000">`,
		"tree/main/b.php":  "1 line",
		"tree/main/c.txt":  "is cut after 1 line",
		"tree/main/d.md":   "<strong>Fixed</strong>",
		"tree/main/e.md":   "too intricate to render",
		"tree/main/f.md":   `<span class="k">var</span>`,
		"tree/main/g.txt":  "is cut after 1 line",
		"commit/main":      "7 files changed",
		"commit/long":      "Not shown or counted",
		"commit/many":      "Only the first 300",
		"commit/lines":     "have more than 32000 lines",
		"commit/message":   "1 file changed",
		"log/message":      "&#34;...",
		"commit/wide":      "too large to compare",
		"tree/wide":        "too large to list whole",
		"tree/wide/449999": "This file is empty",
		"commit/deep":      "changes more files",
		"tree/deep" + strings.ReplaceAll(deepDirectory, "%", "%25"): ">999<",
		"log/history/z": "goes on from the next page",
		"refs":          "Large trees",
	} {
		got := ask(t, "GET", s.URL+"/app/-/"+page, "")
		if got.StatusCode != http.StatusOK || !strings.Contains(got.body, want) || len(got.body) > 6<<20 {
			t.Errorf("%.40s: %s, %d bytes, want %q in them", page, got.Status, len(got.body), want)
		}
	}
}
