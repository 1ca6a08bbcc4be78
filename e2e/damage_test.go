package e2e

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"packd/internal/git/object"
	"packd/internal/git/reach"
	"packd/internal/testkit/gittest"
)

// harms are the ways in which a file is damaged.
var harms = map[string]func(content []byte) []byte{
	"emptied":   func([]byte) []byte { return nil },
	"truncated": func(content []byte) []byte { return content[:len(content)/2] },
	"flipped":   func(content []byte) []byte { content[len(content)*2/3] ^= 0x40; return content },
	"scrambled": func(content []byte) []byte {
		_, _ = rand.NewChaCha8([32]byte{}).Read(content[len(content)/4:])
		return content
	},
}

// damageFixture serves a repository whose pack and indexes are large enough to be mapped, and a bystander.
type damageFixture struct {
	*instance
	git     *gittest.Repo
	base    string
	commits []string
	clones  int
}

func newDamageFixture(t *testing.T) *damageFixture {
	f := &damageFixture{instance: newInstance(t), git: gittest.At(t, t.TempDir())}
	f.base = f.login("alice", "--admin")
	f.start()
	for path, count := range map[string]int{"victim": 450, "bystander": 1} {
		push, tip := rawPush{}, noCommit
		for i := range count {
			tip = push.commit(tip, fmt.Sprint(path, i))
			if count > 1 {
				f.commits = append(f.commits, tip)
			}
		}
		push.move("refs/heads/main", noCommit, tip)
		if report, err := push.send(f.base + "/" + path); !reportsSuccess(report) {
			t.Fatal(report, err)
		}
	}
	ask(t, "GET", f.commitPage(), "").expect(t, http.StatusOK, "victim300")
	return f
}

func (f *damageFixture) commitPage() string { return f.base + "/victim/-/commit/" + f.commits[300] }

// clone reports what Git said if it failed. Git itself verifies all that a clone receives.
func (f *damageFixture) clone(path string, flags ...string) (failure string) {
	f.clones++
	if output, err := f.git.Try(slices.Concat([]string{"clone", "--bare", "--template=", f.base + "/" + path, fmt.Sprint(f.clones)}, flags)...); err != nil {
		return output
	}
	return ""
}

func (f *damageFixture) file(pattern string) (path string, content []byte) {
	paths, _ := filepath.Glob(filepath.Join(f.repoDir("victim"), pattern))
	if len(paths) != 1 {
		f.t.Fatalf("%s matches %v", pattern, paths)
	}
	content, err := os.ReadFile(paths[0])
	if err != nil {
		f.t.Fatal(err)
	}
	return paths[0], content
}

// overwrite changes a file in place, as a failing disk would, so that existing maps of it see the damage.
func (f *damageFixture) overwrite(path string, content []byte) {
	if err := os.Chmod(path, 0o644); err != nil {
		f.t.Fatal(err)
	}
	if err := os.WriteFile(path, content, 0o644); err != nil {
		f.t.Fatal(err)
	}
}

func (f *damageFixture) restart() {
	if err := f.stop(); err != nil {
		f.t.Fatal(err)
	}
	f.start()
}

// tryEverything sends each kind of request that reads objects. None may succeed with wrong data, or hang.
func (f *damageFixture) tryEverything(label string) (cloneFailure string) {
	cloneFailure = f.clone("victim")
	f.clone("victim", "--depth=300", "--filter=tree:1")
	_, _ = rawAnswer(plainClient.Get(f.commitPage())) //nolint:bodyclose // rawAnswer does
	var push rawPush
	push.move("refs/heads/refused", f.commits[0], push.commit(f.commits[300], label))
	_, _ = push.send(f.base + "/victim")
	if failure := f.clone("bystander"); failure != "" || f.ended() {
		f.t.Fatalf("%s: the server no longer serves: %s", label, failure)
	}
	return cloneFailure
}

func TestDamagedPacksFailOnlyTheirRequests(t *testing.T) {
	t.Parallel()
	for _, extension := range []string{"pack", "idx"} {
		t.Run(extension, func(t *testing.T) {
			t.Parallel()
			f := newDamageFixture(t)
			path, sound := f.file("objects/pack/*." + extension)
			for name, harm := range harms {
				if failure := f.clone("victim", "--depth=1"); failure != "" { // this also maps the files
					t.Fatalf("with the file restored: %s", failure)
				}
				f.overwrite(path, harm(bytes.Clone(sound)))
				for _, when := range []string{"while mapped", "before the start"} {
					label := name + " " + when
					failure := f.tryEverything(label)
					if harmless := name == "flipped" && extension == "idx"; failure == "" && !harmless {
						t.Errorf("%s: the clone succeeded", label)
					}
					if name != "flipped" && name != "scrambled" && !strings.Contains(failure, "remote") {
						t.Errorf("%s: the server did not say what is wrong:\n%s", label, failure)
					}
					if when == "while mapped" {
						f.restart()
					}
				}
				f.overwrite(path, sound)
				f.restart()
			}
		})
	}
}

func TestDamagedIndexIsRebuilt(t *testing.T) {
	t.Parallel()
	f := newDamageFixture(t)
	path, sound := f.file("packd-reach")
	indexed := func() bool {
		index, _, err := reach.Open(path, object.SHA1)
		return err == nil && index.Verify() == nil && index.Commits() == len(f.commits)
	}
	if !indexed() {
		t.Fatal("the push was not indexed")
	}
	for name, harm := range harms {
		for _, when := range []string{"before the start", "while mapped"} {
			f.overwrite(path, sound)
			f.restart()
			if when == "while mapped" {
				f.clone("victim", "--depth=1")
			}
			f.overwrite(path, harm(bytes.Clone(sound)))
			if when == "before the start" {
				f.restart()
			}
			if failure := f.clone("victim"); failure != "" {
				t.Fatalf("%s %s: the clone failed: %s", name, when, failure)
			}
			f.packd("maintain", "victim")
			if !indexed() {
				t.Fatalf("%s %s: the index was not rebuilt", name, when)
			}
		}
	}

	newer := bytes.Clone(sound)
	newer[bytes.IndexByte(newer, '\n')+1]++ // the version follows the signature
	f.overwrite(path, newer)
	f.restart()
	failure := f.clone("victim")
	complaint, _ := f.command("maintain", "victim").CombinedOutput()
	if _, now := f.file("packd-reach"); failure != "" || !bytes.Equal(now, newer) || !bytes.Contains(complaint, []byte("newer packd")) {
		t.Errorf("a newer index must be named and left alone. Changed: %t\nclone: %s\nmaintain: %s", !bytes.Equal(now, newer), failure, complaint)
	}
}
