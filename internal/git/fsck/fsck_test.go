package fsck

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"packd/internal/git/gitconfig"
	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

func pick(random *rand.Rand, usual string, others ...string) string {
	if random.IntN(8) > 0 {
		return usual
	}
	return others[random.IntN(len(others))]
}

var oddNames = []string{
	".", "..", "...", "a/b", ".git", ".GIT", ".git ", ".git. .", ".git::$INDEX_ALLOCATION", "git~1", "GiT~1 ", "git~2",
	`a\.git`, `.git\a`, `a\b\git~1`, ".g\u200cit", "\ufeff.git", ".git\u206f", ".git\xff", ".gi\u0131t", ".gitx", ".git.x",
	".gitmodules", ".GitModules .", ".gitmodules:x", "gitmod~1", "gitmod~5", "gi7eba~9", "gi7~1234", "~1000000", "gi7eb~01",
	`a\.gitmodules`, `.gitmodules\a`, ".gitmod\u200dules", ".gitmodules" + strings.Repeat(" ", 20), ".gitmodulesx",
	".gitattributes", "gitatt~2", ".gitignore", "gi250a~1", ".mailmap", "mailma~1",
}

func randomTree(random *rand.Rand, blob, tree object.ID) string {
	plain := []string{"a", "a-b", "a.c", "a.c.d", "a0", "b", "longer-than-a-word", "longer-than-a-word.c", "longer-than-any", "é"}
	var entries []object.Entry
	for range 1 + random.IntN(5) {
		entry := object.Entry{Name: []byte(pick(random, plain[random.IntN(len(plain))], oddNames...)), ID: blob}
		entry.Mode = []object.Mode{0o100644, 0o100755, 0o120000, 0o40000}[random.IntN(4)]
		if entry.Mode.IsTree() && onHFS(entry.Name)|onNTFS(entry.Name) == 0 && !bytes.Contains(entry.Name, []byte(`\`)) {
			entry.ID = tree
		} else if entry.Mode.IsTree() {
			entry.Mode = 0o120000
		}
		if random.IntN(60) == 0 {
			entry.Mode, entry.ID = object.ModeSubmodule, object.ID{}
		} else if random.IntN(60) == 0 {
			entry.Mode, entry.ID = 0o100664, blob
		}
		entries = append(entries, entry)
	}
	if random.IntN(10) > 0 {
		slices.SortFunc(entries, func(a, b object.Entry) int { return a.Compare(&b) })
	}
	var data string
	for _, entry := range entries {
		data += fmt.Sprintf("%s%o %s\x00%s", pick(random, "", "", "", "0"), entry.Mode, entry.Name, entry.ID.Raw())
	}
	return data
}

func randomPerson(random *rand.Rand, key string) string {
	return pick(random, key+" "+pick(random, "Alice ", "", " ", "A>", "Alice")+
		pick(random, "<a@example.org>", "", "<>", "<a<b>", "<a")+
		pick(random, " 17", "17", " 0", " 017", " x", " 9223372036854775807", " 9223372036854775808", " 17x")+
		pick(random, " +0100", "", " 0100", " +01000", " -010")+"\n", "")
}

func randomCommit(random *rand.Rand, tree object.ID) string {
	return "tree " + tree.String() + "\n" + randomPerson(random, "author") + pick(random, "", randomPerson(random, "author")) +
		randomPerson(random, "committer") + pick(random, "\ntext\n", "", "x", "x \x00\n\n", "\na\x00b", "x y\n z\n\n")
}

func randomTag(random *rand.Rand, blob object.ID) string {
	return "object " + blob.String() + "\ntype blob\ntag " + pick(random, "v1", "a b", "v1.", "") + "\n" +
		randomPerson(random, "tagger") + pick(random, "\ntext\n", "", "x", "\na\x00b")
}

var gitFault = regexp.MustCompile(`(?m)^(error|warning) in \w+ ([0-9a-f]{40}): (\w+):`)

// gitFaults returns what git fsck says of each object, as "error badDate".
func gitFaults(git *gittest.Repo, flags ...string) map[string][]string {
	output, _ := git.Try(append([]string{"fsck", "--no-dangling"}, flags...)...)
	faults := map[string][]string{}
	for _, match := range gitFault.FindAllStringSubmatch(output, -1) {
		faults[match[2]] = append(faults[match[2]], match[1]+" "+match[3])
	}
	return faults
}

func hasError(faults []string) bool {
	return slices.ContainsFunc(faults, func(fault string) bool { return strings.HasPrefix(fault, "error") })
}

func TestVerdictsAreGits(t *testing.T) {
	t.Parallel()
	random, objects := rand.New(rand.NewPCG(3, 4)), gittest.Objects{}
	blob, tree := objects.Add(object.TypeBlob, ""), objects.AddTree()
	for _, name := range oddNames {
		link := object.Entry{Mode: object.ModeSymlink, Name: []byte(name), ID: blob}
		objects.AddTree(link)
		objects.AddTree(link, object.Entry{Mode: object.ModeFile, Name: []byte("!"), ID: blob})
	}
	for range 600 {
		objects.Add(object.TypeTree, randomTree(random, blob, tree))
		objects.Add(object.TypeTree, randomTree(random, blob, tree))
		objects.Add(object.TypeCommit, randomCommit(random, tree))
		objects.Add(object.TypeTag, randomTag(random, blob))
	}
	git := gittest.Init(t, "--bare")
	git.Store(objects)
	strict, met := gitFaults(git, "--strict"), map[MessageID]bool{}
	// Git stops at an object's first error, so it must pass these to show what lies behind them.
	for _, allowed := range strings.Fields(`missingNameBeforeEmail missingEmail badName missingSpaceBeforeEmail badEmail
		missingSpaceBeforeDate badDate zeroPaddedDate badDateOverflow badTimezone`) {
		git.Git("config", "fsck."+allowed, "ignore")
	}
	plain := gitFaults(git)
	for id, o := range objects {
		var said []string
		checker := New(object.SHA1, Settings{Warn: func(text string) { said = append(said, "warning "+strings.Split(text, ": ")[1]) }})
		fault, refused := errors.AsType[*Error](checker.Check(id, o.Type, o.Data))
		if refused {
			said, met[fault.Message] = append(said, "error "+fault.Message.String()), true
		}
		want := strict[id.String()]
		unknown := slices.ContainsFunc(said, func(s string) bool { return !slices.Contains(want, s) })
		if refused != hasError(want) || unknown || !refused && (len(said) == 0) != (len(want) == 0) {
			t.Errorf("%q: got %v, Git says %v", o.Data, said, want)
		}
		if New(object.SHA1, Settings{lenient: true}).Check(id, o.Type, o.Data) == nil && hasError(plain[id.String()]) {
			t.Errorf("%q passes, but fails git fsck: %v", o.Data, plain[id.String()])
		}
	}
	if len(met) < 24 {
		t.Errorf("the objects show only %d kinds of fault", len(met))
	}
}

func TestUnparsableObjects(t *testing.T) {
	t.Parallel()
	id, raw := strings.Repeat("1", 40), strings.Repeat("i", 20)
	for _, test := range []struct {
		kind object.Type
		data string
		want MessageID
	}{
		{object.TypeTree, "100644 a\x00" + raw + "100644 b\x00" + raw[1:], badTree},
		{object.TypeTree, "100644 a\x00" + raw + "100644 \x00" + raw + "100644 c\x00" + raw, badTree},
		{object.TypeTree, "100644 a\x00" + raw + "100644 " + strings.Repeat("b", 4097) + "\x00" + raw, largePathname},
		{object.TypeCommit, "", unterminatedHeader},
		{object.TypeCommit, "parent " + id + "\n", missingTree},
		{object.TypeCommit, "tree " + id + "0\n", badTreeSha1},
		{object.TypeCommit, "tree " + id + "\nparent x\n", badParentSha1},
		{object.TypeTag, "type blob\n", missingObject},
		{object.TypeTag, "object x\n", badObjectSha1},
		{object.TypeTag, "object " + id + "\n", missingTypeEntry},
		{object.TypeTag, "object " + id + "\ntype bulb\n", badType},
		{object.TypeTag, "object " + id + "\ntype blob\n", missingTagEntry},
	} {
		err := New(object.SHA1, Settings{lenient: true}).Check(object.ID{}, test.kind, []byte(test.data))
		if fault, ok := errors.AsType[*Error](err); !ok || fault.Message != test.want {
			t.Errorf("%.80q: got %v, want %s", test.data, err, test.want)
		}
	}
}

func TestSpecialBlobsAreJudgedAsGitDoes(t *testing.T) {
	t.Parallel()
	objects, trees := gittest.Objects{}, map[object.ID]object.ID{}
	add := func(name string, kind object.Type, content string) {
		id := objects.Add(kind, content)
		trees[id] = objects.AddTree(object.Entry{Mode: map[bool]object.Mode{true: 0o100644, false: 0o40000}[kind == object.TypeBlob], Name: []byte(name), ID: id})
	}
	for _, line := range []string{
		"path = ok", "path = -x", "update = rebase", "update = !sh", "URL = -x", "url", "url = -x\n[broken", "[broken\nurl = -x",
		"url = ../ok", "url = ../:x", "url = ./..//x", `url = ..\\:x`, "url = ./a%0Ab", `url = "git://a\nb"`, "url = ssh://a/%0a",
		"url = https://u:p@example.org:8080/a/../b.git?x#y", "url = https:///x", "url = https://example.org/%0a",
		"url = http::example.org/x", "url = https::https://[::1]/x", "url = git@example.org:a",
		"[submodule \"../x\"]\na = b", "[submodule \"a\\\\..\"]\na = b", "[submodule \"\"]\na = b", "[submodule \"a..b\"]\na = b",
		"[submodule]\nurl = -x", "[other \"x\"]\nurl = -x", "[Submodule.x]\nurl = -x", "[include]\npath = -x",
	} {
		add("GITMOD~1", object.TypeBlob, "[submodule \"s\"]\n"+line+"\n")
	}
	add(".gitmodules", object.TypeTree, "")
	for _, content := range []string{strings.Repeat("a", 2047) + "\nb", "b\n" + strings.Repeat("a", 2048), "\x00" + strings.Repeat("a", 5000)} {
		add(".gitattributes", object.TypeBlob, content)
	}
	git := gittest.Init(t, "--bare")
	git.Store(objects)
	faults := gitFaults(git)
	for blob, tree := range trees {
		checker := New(object.SHA1, Settings{lenient: true})
		fault, refused := errors.AsType[*Error](errors.Join(checker.Check(tree, object.TypeTree, objects[tree].Data), checker.Finish(objects)))
		if want := faults[blob.String()]; refused != hasError(want) || refused && !slices.Contains(want, "error "+fault.Message.String()) {
			t.Errorf("%.80q: got %v, Git says %v", objects[blob].Data, fault, want)
		}
	}
}

func TestSettings(t *testing.T) {
	t.Parallel()
	objects := gittest.Objects{}
	commit := objects.Add(object.TypeCommit, "tree "+objects.AddTree().String()+"\nauthor A <a> 1 +0000\ncommitter A 1 +0000\n")
	padded := objects.Add(object.TypeTree, "040000 name\x00"+string(objects.AddTree().Raw()))
	list := filepath.Join(t.TempDir(), "skip")
	if err := os.WriteFile(list, []byte("# known\r\n  "+commit.String()+" # old\r\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, test := range []struct {
		config  string
		lenient bool
		id      object.ID
		want    string
	}{
		{"", false, padded, "refused"},
		{"", true, padded, ""},
		{"[receive \"fsck\"]\nzeroPaddedFilemode = error", true, padded, "refused"},
		{"[receive \"fsck\"]\nlargePathname = warn:3", true, padded, "warned"},
		{"", true, commit, ""},
		{"[fsck]\nmissingEmail = error", true, commit, "refused"},
		{"[receive \"fsck\"]\nmissingEmail = warn", false, commit, "warned"},
		{"[receive \"fsck\"]\nskipList = skip", false, commit, ""},
		{"[fsck]\nmissingEmail = ignore", false, commit, "refused"},
		{"[fsck]\nmissingEmail = ignore", true, commit, ""},
		{"[receive \"fsck\"]\nmissingEmail = error\n[fsck]\nmissingEmail = ignore", true, commit, "refused"},
		{"[receive \"fsck\"]\nwhatever = error\nbadRefName = warn", true, padded, "warned"},
		{"[receive \"fsck\"]\nunterminatedHeader = warn", false, commit, "invalid"},
		{"[receive \"fsck\"]\nmissingEmail = never", false, commit, "invalid"},
		{"[receive \"fsck\"]\nskipList = " + list + "x", false, commit, "invalid"},
	} {
		cfg, err := gitconfig.Parse([]byte(test.config))
		if err != nil {
			t.Fatal(err)
		}
		got := ""
		settings, err := SettingsFrom(cfg, filepath.Dir(list), "receive.fsck", test.lenient)
		settings.Warn = func(string) { got = "warned" }
		if err != nil {
			got = "invalid"
		} else if New(object.SHA1, settings).Check(test.id, objects[test.id].Type, objects[test.id].Data) != nil {
			got = "refused"
		}
		if got != test.want {
			t.Errorf("%q, lenient %v: got %q, want %q", test.config, test.lenient, got, test.want)
		}
	}
}

func TestLikeTreesGetTheirOwnVerdicts(t *testing.T) {
	t.Parallel()
	random, objects := rand.New(rand.NewPCG(7, 8)), gittest.Objects{}
	entries := []object.Entry{{Mode: object.ModeFile, Name: []byte(".gitmodules"), ID: objects.AddTree()}}
	for i := range 40 {
		entries = append(entries, object.Entry{Mode: object.ModeFile, Name: fmt.Appendf(nil, "f%02d", i), ID: objects.AddTree()})
	}
	data := objects[objects.AddTree(entries...)].Data
	seasoned, modules, refused := New(object.SHA1, Settings{}), map[object.ID]struct{}{}, 0
	for range 5000 {
		changed := slices.Clone(data)
		at := random.IntN(len(data) - 20)
		if random.IntN(4) == 0 {
			clear(changed[at : at+20])
		} else {
			changed[at] = "/.0~z\x00"[random.IntN(6)]
		}
		fresh := New(object.SHA1, Settings{})
		want := fresh.Check(object.ID{}, object.TypeTree, changed)
		if got := seasoned.Check(object.ID{}, object.TypeTree, changed); fmt.Sprint(got) != fmt.Sprint(want) {
			t.Fatalf("%q: got %v, want %v", changed, got, want)
		}
		maps.Copy(modules, fresh.modules)
		if want != nil {
			refused++
		}
	}
	if !maps.Equal(modules, seasoned.modules) || len(modules) < 20 || refused < 500 {
		t.Errorf("%d .gitmodules of %d, %d trees refused", len(seasoned.modules), len(modules), refused)
	}
}

// FuzzCheck holds the fast way through a tree to the verdicts of the careful one.
func FuzzCheck(f *testing.F) {
	random, id := rand.New(rand.NewPCG(5, 6)), object.SHA1.EmptyTree()
	for range 10 {
		f.Add([]byte(randomTree(random, id, id)))
	}
	f.Add([]byte(randomCommit(random, id)))
	f.Add([]byte(randomTag(random, id)))
	f.Add([]byte("[submodule \"a\"]\nurl = https://example.org:1/%2e./x\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		checker := New(object.SHA1, Settings{})
		_, _, _ = checker.checkCommit(id, data), checker.checkTag(id, data), checker.checkModules(id, bytes.NewReader(data))
		fast, careful := treeScan{Checker: checker}, treeScan{Checker: New(object.SHA1, Settings{maxName: -1})}
		fast.run(data)
		careful.run(data) // no name is short enough for the fast way
		if (fast.found^careful.found)&^(1<<largePathname) != 0 || len(fast.modules) != len(careful.modules) {
			t.Fatalf("found %b, should be %b", fast.found, careful.found)
		}
	})
}

// BenchmarkTrees checks recent trees of the repository that PACKD_BENCH_REPO names.
func BenchmarkTrees(b *testing.B) {
	dir := os.Getenv("PACKD_BENCH_REPO")
	if dir == "" {
		b.Skip("PACKD_BENCH_REPO is not set")
	}
	git := gittest.At(b, dir)
	ids := git.Pipe(nil, "rev-list", "--objects", "--no-object-names", "--filter=object:type=tree", "--filter-provided-objects", "-1000", "HEAD")
	batch := bufio.NewReader(bytes.NewReader(git.Pipe(ids, "cat-file", "--batch=%(objectsize)")))
	var trees [][]byte
	entries := 0
	for size := 0; ; {
		if _, err := fmt.Fscanln(batch, &size); err != nil {
			break
		}
		data := make([]byte, size+1)
		_, _ = io.ReadFull(batch, data)
		trees = append(trees, data[:size])
		for _, err := range (object.Tree{Data: data[:size]}).Entries() {
			entries++
			if err != nil {
				b.Fatal(err)
			}
		}
	}
	checker := New(object.SHA1, Settings{lenient: true})
	b.ReportAllocs()
	start := cpuTime()
	for b.Loop() {
		for _, tree := range trees {
			if err := checker.Check(object.ID{}, object.TypeTree, tree); err != nil {
				b.Fatal(err)
			}
		}
	}
	b.ReportMetric(float64(cpuTime()-start)/float64(b.N*entries), "cpu-ns/entry")
}

func cpuTime() int64 {
	var usage syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &usage)
	return usage.Utime.Nano() + usage.Stime.Nano()
}
