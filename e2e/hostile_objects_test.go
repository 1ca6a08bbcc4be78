package e2e

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

// nestedTrees returns a tree of depth+1 objects that unfolds into width^depth paths.
func nestedTrees(objects gittest.Objects, depth, width int) object.ID {
	id, mode := objects.Add(object.TypeBlob, "leaf"), object.ModeFile
	for range depth {
		entries := make([]object.Entry, width)
		for i := range entries {
			entries[i] = treeEntry(mode, fmt.Sprint(i), id)
		}
		id, mode = objects.AddTree(entries...), object.ModeTree
	}
	return id
}

func TestHarmfulObjectsAreRefused(t *testing.T) {
	s := newPushTarget(t, "")
	tip := s.seed(t)
	refused := func(words string, build func(gittest.Objects) object.ID) {
		t.Helper()
		objects := gittest.Objects{}
		id := build(objects)
		s.refuses(t, "refs/tags/new", id, packOf(objects), words)
	}
	for name, words := range map[string]string{
		".git": "hasDotgit", ".GiT": "hasDotgit", "git~1": "hasDotgit", ".git. .": "hasDotgit",
		".git::$INDEX_ALLOCATION": "hasDotgit", ".g\u200cit": "hasDotgit", "\ufeff.git": "hasDotgit", `a\.git`: "hasDotgit",
		"..": "hasDotdot", ".": "hasDot", "../escape": "fullPathname", "/etc": "fullPathname",
	} {
		refused(words, func(o gittest.Objects) object.ID {
			inner := o.AddTree(treeEntry(object.ModeTree, name, nestedTrees(o, 1, 1)))
			return o.AddCommit("Nested", o.AddTree(treeEntry(object.ModeTree, "dir", inner)))
		})
	}
	for text, words := range map[string]string{
		"[submodule \"a\"]\nurl = --upload-pack=x":                "gitmodulesUrl",
		"[submodule \"a\"]\nurl = https://example.org/%0ahost=x/": "gitmodulesUrl",
		"[submodule \"../../hooks\"]\npath = a":                   "gitmodulesName",
		"[submodule \"a\"]\npath = -a":                            "gitmodulesPath",
		"[submodule \"a\"]\nupdate = !false":                      "gitmodulesUpdate",
	} {
		refused(words, func(o gittest.Objects) object.ID { return commitOfFile(o, ".gitmodules", text) })
		refused(words, func(o gittest.Objects) object.ID { return commitOfFile(o, "GITMOD~1", text) })
	}
	refused("gitmodulesSymlink", func(o gittest.Objects) object.ID {
		return o.AddTree(treeEntry(object.ModeSymlink, ".gitmodules", o.Add(object.TypeBlob, "/etc/passwd")))
	})
	refused("duplicateEntries", func(o gittest.Objects) object.ID {
		return o.AddTree(treeEntry(object.ModeSymlink, "a", o.Add(object.TypeBlob, "..")), treeEntry(object.ModeTree, "a", nestedTrees(o, 1, 1)))
	})
	refused("limits.tree_depth", func(o gittest.Objects) object.ID { return o.AddCommit("Deep", nestedTrees(o, 20_000, 1)) })

	// A harmful file may come first under a harmless name.
	const harmful = "[submodule \"a\"]\nurl = -x"
	objects := gittest.Objects{}
	s.accepts(t, "alice/app", "refs/heads/notes", commitOfFile(objects, "notes", harmful), packOf(objects))
	refused("gitmodulesUrl", func(o gittest.Objects) object.ID {
		return o.AddTree(treeEntry(object.ModeFile, ".gitmodules", blobID(harmful)))
	})

	// Links must lead to objects of the type that they promise, new or stored.
	const missing = "missing necessary objects"
	stored := blobID("alice/app")
	refused(missing, func(o gittest.Objects) object.ID { return o.AddCommit("Blob as tree", stored) })
	refused(missing, func(o gittest.Objects) object.ID { return o.AddCommit("Blob as parent", o.AddTree(), stored) })
	refused(missing, func(o gittest.Objects) object.ID { return o.AddTree(treeEntry(object.ModeTree, "a", stored)) })
	refused(missing, func(o gittest.Objects) object.ID { return o.AddTree(treeEntry(object.ModeFile, "a", tip)) })
	refused(missing, func(o gittest.Objects) object.ID {
		return o.AddCommit("Tree as file", o.AddTree(treeEntry(object.ModeFile, "a", nestedTrees(o, 1, 1))))
	})
	refused(missing, func(o gittest.Objects) object.ID {
		tree := nestedTrees(o, 1, 1)
		return o.AddCommit("Tree as both", o.AddTree(treeEntry(object.ModeTree, "a", tree), treeEntry(object.ModeFile, "b", tree)))
	})
	refused(missing, func(o gittest.Objects) object.ID { return addTag(o, stored, object.TypeCommit) })
	gittest.At(t, s.repoDir("alice/app")).Fsck()
}

func addTag(objects gittest.Objects, id object.ID, kind object.Type) object.ID {
	return objects.Add(object.TypeTag, fmt.Sprintf("object %s\ntype %s\ntag v\ntagger A <a@example.org> 1 +0000\n\nTag\n", id, kind))
}

func TestTreeDepthCannotBeBuiltUpOverPushes(t *testing.T) {
	s := newPushTarget(t, "[limits]\ntree_depth = 8")
	objects := gittest.Objects{}
	tree := nestedTrees(objects, 6, 1)
	first := objects.AddCommit("Six deep", tree)
	s.accepts(t, "alice/app", "refs/heads/main", first, packOf(objects))
	objects = gittest.Objects{}
	for range 6 {
		tree = objects.AddTree(treeEntry(object.ModeTree, "above", tree))
	}
	second := objects.AddCommit("Twelve deep", tree, first)
	s.refuses(t, "refs/heads/new", second, packOf(objects), "limits.tree_depth")
}

func TestTreeBombsCostOnlyTheirObjects(t *testing.T) {
	s := newPushTarget(t, "")
	objects := gittest.Objects{}
	bomb := nestedTrees(objects, 30, 10)
	first := objects.AddCommit("10^30 paths", bomb)
	second := objects.AddCommit("All of them changed", nestedTrees(objects, 30, 11), first)
	s.accepts(t, "alice/app", "refs/heads/main", second, packOf(objects))

	objects = gittest.Objects{}
	third := objects.AddCommit("Moved", objects.AddTree(treeEntry(object.ModeTree, "dir", bomb)), second)
	s.accepts(t, "alice/app", "refs/heads/moved", third, packOf(objects))
	clone := gittest.At(t, t.TempDir())
	clone.Git("clone", "--bare", s.base+"/alice/app", ".")
	clone.Fsck()
}

func TestLongHistoriesOfTagsAndParents(t *testing.T) {
	s := newPushTarget(t, "")
	objects := gittest.Objects{}
	var parents []object.ID
	for i := range 2000 {
		parents = append(parents, objects.AddCommit(fmt.Sprint(i), object.SHA1.EmptyTree()))
	}
	id, kind := objects.AddCommit("Octopus", objects.AddTree(), parents...), object.TypeCommit
	for range 2000 {
		id, kind = addTag(objects, id, kind), object.TypeTag
	}
	s.accepts(t, "alice/app", "refs/tags/tall", id, packOf(objects))
	if listed := gittest.At(t, t.TempDir()).Git("ls-remote", s.base+"/alice/app"); !strings.Contains(listed, "refs/tags/tall^{}") {
		t.Errorf("the tag is not peeled in %q", listed)
	}
}

func TestBadRefNamesAreRefusedAndStayText(t *testing.T) {
	s := newPushTarget(t, "")
	tip := s.seed(t)
	for _, name := range []string{
		"HEAD", "config", "refs/one", "refs/../config", "refs/heads/../../hooks/update", "/refs/heads/a", "refs/heads//a",
		"refs/heads/a/", "refs/heads/a.lock", "refs/heads/.a", "refs/heads/a.", "refs/heads/a@{1}", "refs/heads/a b",
		`refs/heads/a\b`, "refs/heads/a:b", "refs/heads/a*", "refs/heads/a^{}", "refs/heads/a\nb", "refs/heads/\x1b[2J", "",
	} {
		answer := s.refuses(t, name, tip, packOf(nil), "funny refname")
		if advice, _, _ := strings.Cut(answer, "unpack ok"); strings.Contains(advice, "\x1b") {
			t.Errorf("the advice can steer a terminal: %q", advice)
		}
	}
	s.refuses(t, "refs/heads/"+strings.Repeat("x", 300), tip, packOf(nil), "too long")
	s.refuses(t, "refs"+strings.Repeat("/x", 30_000), tip, packOf(nil), "too long")
	if strings.Contains(s.log(), "\x1b") {
		t.Errorf("the log can steer a terminal: %q", s.log())
	}
}

var anyObjectID = regexp.MustCompile(`[0-9a-f]{12,}`)

// Objects that a pusher may not read are, to every way of naming them, the same as objects that nobody has.
func TestUnseenObjectsCannotBeBuiltOn(t *testing.T) {
	s := newPushTarget(t, "")
	tip := s.seed(t)
	server := gittest.At(t, s.repoDir("alice/app"))
	type secret struct{ commit, tree, blob object.ID }
	newSecret := func(word string) (secret, gittest.Objects) {
		o := gittest.Objects{}
		blob := o.Add(object.TypeBlob, fmt.Sprintf("%-16s", word))
		tree := o.AddTree(treeEntry(object.ModeFile, "secret", blob))
		return secret{o.AddCommit(word, tree), tree, blob}, o
	}
	secrets := map[string]secret{}
	for where, keep := range map[string]func(object.ID, gittest.Objects){
		"hidden":      func(id object.ID, o gittest.Objects) { s.accepts(t, "alice/app", "refs/private/x", id, packOf(o)) },
		"unreachable": func(_ object.ID, o gittest.Objects) { server.Store(o) },
		"elsewhere":   func(id object.ID, o gittest.Objects) { s.accepts(t, "alice/other", "refs/heads/main", id, packOf(o)) },
		"quarantined": func(id object.ID, o gittest.Objects) { s.holdInQuarantine(t, "alice/app", id, o) },
	} {
		made, objects := newSecret(where)
		secrets[where] = made
		keep(made.commit, objects)
	}
	server.Git("config", "transfer.hideRefs", "refs/private")
	absent, _ := newSecret("absent")

	const four = "four"
	for way, build := range map[string]func(secret, gittest.Objects, *gittest.RawPack) object.ID{
		"ref to commit": func(x secret, _ gittest.Objects, _ *gittest.RawPack) object.ID { return x.commit },
		"ref to tree":   func(x secret, _ gittest.Objects, _ *gittest.RawPack) object.ID { return x.tree },
		"ref to blob":   func(x secret, _ gittest.Objects, _ *gittest.RawPack) object.ID { return x.blob },
		"tag": func(x secret, o gittest.Objects, _ *gittest.RawPack) object.ID {
			return addTag(o, x.blob, object.TypeBlob)
		},
		"tag of the wrong type": func(x secret, o gittest.Objects, _ *gittest.RawPack) object.ID {
			return addTag(o, x.blob, object.TypeCommit)
		},
		"parent": func(x secret, o gittest.Objects, _ *gittest.RawPack) object.ID {
			return o.AddCommit("Merge", o.AddTree(), tip, x.commit)
		},
		"root tree": func(x secret, o gittest.Objects, _ *gittest.RawPack) object.ID {
			return o.AddCommit("Root", x.tree, tip)
		},
		"directory": func(x secret, o gittest.Objects, _ *gittest.RawPack) object.ID {
			return o.AddCommit("Directory", o.AddTree(treeEntry(object.ModeTree, "a", x.tree)), tip)
		},
		"file": func(x secret, o gittest.Objects, _ *gittest.RawPack) object.ID {
			return o.AddCommit("File", o.AddTree(treeEntry(object.ModeFile, "a", x.blob)), tip)
		},
		".gitmodules": func(x secret, o gittest.Objects, _ *gittest.RawPack) object.ID {
			return o.AddCommit("Modules", o.AddTree(treeEntry(object.ModeFile, ".gitmodules", x.blob)), tip)
		},
		"thin base": func(x secret, _ gittest.Objects, p *gittest.RawPack) object.ID {
			p.RefDelta(x.blob, gittest.Delta(16, 4, gittest.Insert(four)))
			return blobID(four)
		},
		"thin base of the wrong size": func(x secret, _ gittest.Objects, p *gittest.RawPack) object.ID {
			p.RefDelta(x.blob, gittest.Delta(17, 4, gittest.Insert(four)))
			return blobID(four)
		},
	} {
		t.Run(way, func(t *testing.T) {
			answer := func(x secret) string {
				objects, p := gittest.Objects{}, &gittest.RawPack{}
				id := build(x, objects, p)
				return anyObjectID.ReplaceAllString(s.refuses(t, "refs/tags/new", id, p.Objects(objects).Bytes(), ""), "ID")
			}
			want := answer(absent)
			for where, x := range secrets {
				if got := answer(x); got != want {
					t.Errorf("a %s object gives %q, but an absent one %q", where, got, want)
				}
			}
		})
	}

	// Nor does claiming to have it: as a shallow commit, or as a ref's old id.
	hidden := secrets["hidden"].commit
	for _, request := range [][]byte{
		gittest.Packets("shallow "+hidden.String(), gittest.Create("refs/tags/new", hidden)+"\x00report-status"),
		gittest.PushCommands("report-status", gittest.Create("refs/tags/new", hidden), fmt.Sprint(hidden, " ", tip, " refs/private/x")),
		gittest.PushCommands("report-status", gittest.Create("refs/tags/new", hidden), fmt.Sprint(hidden, " ", tip, " refs/heads/main")),
	} {
		if answer := s.post(t, "alice/app", request, packOf(nil)); !strings.Contains(answer, "ng refs/tags/new missing necessary objects") {
			t.Errorf("%q gives %q", request, answer)
		}
	}

	// Whoever really has the objects can push them.
	_, objects := newSecret("hidden")
	s.accepts(t, "alice/app", "refs/tags/new", hidden, packOf(objects))
}
