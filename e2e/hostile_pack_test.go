package e2e

import (
	"bytes"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"packd/internal/base/limits"
	"packd/internal/git/object"
	"packd/internal/testkit/gittest"
)

const wholeBlob = byte(object.TypeBlob)

var emptyDelta = gittest.Delta(4, 4, gittest.Copy(0, 4))

// expansion is a delta of a few kilobytes that repeats a 1 MiB base.
func expansion(mebibytes int, suffix string) []byte {
	copies := bytes.Repeat(gittest.Copy(0, 1<<20), mebibytes)
	return gittest.Delta(1<<20, uint64(mebibytes<<20+len(suffix)), copies, gittest.Insert(suffix))
}

func addChain(p *gittest.RawPack, depth int) (last string) {
	last = "00000000"
	at := p.Object(object.TypeBlob, []byte(last))
	for i := range depth {
		last = fmt.Sprintf("%08d", i+1)
		at = p.OffsetDelta(at, gittest.Delta(8, 8, gittest.Insert(last)))
	}
	return last
}

func TestMalformedPacksAreRefusedUnderDefaultLimits(t *testing.T) {
	s := newPushTarget(t, "")
	tip := s.seed(t)
	mebibyte := make([]byte, 1<<20)
	deltaOnFour := func(delta []byte) func(*gittest.RawPack) {
		return func(p *gittest.RawPack) { p.OffsetDelta(p.Object(object.TypeBlob, []byte("four")), delta) }
	}
	for name, c := range map[string]struct {
		build func(*gittest.RawPack)
		words string
	}{
		"count beyond the limit": {func(p *gittest.RawPack) { p.Count = math.MaxUint32 }, "limits.pack_objects"},
		"count too high":         {func(p *gittest.RawPack) { p.Object(object.TypeBlob, nil); p.Count = 19_000_000 }, "unpacker error"},
		"count too low":          {func(p *gittest.RawPack) { p.Object(object.TypeBlob, mebibyte); p.Count = 0 }, "checksum"},
		"size beyond the limit":  {func(p *gittest.RawPack) { p.Entry(wholeBlob, 1<<50, nil, nil) }, "limits.object_size"},
		"size that overflows":    {func(p *gittest.RawPack) { p.Entry(wholeBlob, math.MaxUint64, nil, nil) }, "corrupt"},
		"size too high":          {func(p *gittest.RawPack) { p.Entry(wholeBlob, 3<<30, nil, []byte("x")) }, "corrupt"},
		"size too low":           {func(p *gittest.RawPack) { p.Entry(wholeBlob, 1, nil, mebibyte) }, "corrupt"},
		"huge commit":            {func(p *gittest.RawPack) { p.Entry(byte(object.TypeCommit), 1<<30, nil, nil) }, "limits.metadata_size"},
		"unknown type":           {func(p *gittest.RawPack) { p.Entry(5, 1, nil, []byte("x")) }, "corrupt"},

		"delta that claims a terabyte": {deltaOnFour(gittest.Delta(4, 1<<40, gittest.Copy(0, 4))), "limits.object_size"},
		"delta that claims 3 GiB":      {deltaOnFour(gittest.Delta(4, 3<<30, gittest.Copy(0, 4))), "corrupt"},
		"delta longer than it claims":  {deltaOnFour(gittest.Delta(4, 2, gittest.Copy(0, 4))), "corrupt"},
		"delta with a wrong base size": {deltaOnFour(gittest.Delta(1<<30, 4, gittest.Copy(0, 4))), "corrupt"},
		"delta that copies past base":  {deltaOnFour(gittest.Delta(4, 4, gittest.Copy(math.MaxUint32, 4))), "corrupt"},
		"delta with opcode zero":       {deltaOnFour(gittest.Delta(4, 4, []byte{0})), "corrupt"},
		"delta that is empty":          {deltaOnFour(nil), "corrupt"},

		"delta on itself":        {func(p *gittest.RawPack) { p.OffsetDelta(12, emptyDelta) }, "corrupt"},
		"delta before the start": {func(p *gittest.RawPack) { p.OffsetDelta(-1000, emptyDelta) }, "corrupt"},
		"delta into an entry": {func(p *gittest.RawPack) {
			p.OffsetDelta(p.Object(object.TypeBlob, []byte("four"))+1, emptyDelta)
		}, "corrupt"},
		"deltas in a cycle": {func(p *gittest.RawPack) {
			p.RefDelta(blobID("ping"), gittest.Delta(4, 4, gittest.Insert("pong")))
			p.RefDelta(blobID("pong"), gittest.Delta(4, 4, gittest.Insert("ping")))
		}, "unpacker error"},
		"delta that yields its own stored base": {func(p *gittest.RawPack) {
			p.RefDelta(blobID("alice/app"), gittest.Delta(9, 9, gittest.Copy(0, 9)))
		}, "unpacker error"},
		"chain too deep": {func(p *gittest.RawPack) { addChain(p, 5000) }, "limits.delta_depth"},

		"delta that expands to 8 GiB": {func(p *gittest.RawPack) {
			p.OffsetDelta(p.Object(object.TypeBlob, mebibyte), expansion(8<<10, "!"))
		}, "limits.object_size"},
		"delta that expands a tree to 1 GiB": {func(p *gittest.RawPack) {
			p.OffsetDelta(p.Object(object.TypeTree, wideTree(1<<20)), expansion(1<<10, "!"))
		}, "limits.metadata_size"},
		"deltas that expand to 600 GiB": {func(p *gittest.RawPack) {
			base := p.Object(object.TypeBlob, mebibyte)
			for i := range 200 {
				p.OffsetDelta(base, expansion(3<<10, fmt.Sprint(i)))
			}
		}, "limits.inflated_size"},
	} {
		t.Run(name, func(t *testing.T) {
			var p gittest.RawPack
			c.build(&p)
			s.refuses(t, "refs/heads/new", tip, p.Bytes(), c.words)
		})
	}
	s.accepts(t, "alice/app", "refs/heads/new", tip, packOf(nil))
	gittest.At(t, s.repoDir("alice/app")).Fsck()
}

// wideTree is a sound tree of the given size, a multiple of 64.
func wideTree(size int) (tree []byte) {
	for i := 0; len(tree) < size; i++ {
		tree = fmt.Appendf(tree, "100644 %036d\x00%s", i, blobID("alice/app").Raw())
	}
	return tree
}

func TestDamagedPacksLeaveNothing(t *testing.T) {
	s := newPushTarget(t, "")
	s.seed(t)
	objects := gittest.Objects{}
	tip := commitOfFile(objects, "file", "some content")
	p := new(gittest.RawPack).Objects(objects)
	addChain(p, 2)
	sound := p.Bytes()
	random := rand.New(rand.NewPCG(1, 2))
	for range 30 {
		at := random.IntN(len(sound))
		s.refuses(t, "refs/heads/new", tip, sound[:at], "unpacker error")
		damaged := slices.Clone(sound)
		damaged[at] ^= 1 << random.IntN(8)
		s.refuses(t, "refs/heads/new", tip, damaged, "unpack ")
	}
	s.accepts(t, "alice/app", "refs/heads/new", tip, sound)
	gittest.At(t, s.repoDir("alice/app")).Fsck()
}

func TestExtremePacksLandInBoundedMemory(t *testing.T) {
	s := newPushTarget(t, "")
	s.seed(t)

	var chain gittest.RawPack
	last := addChain(&chain, 4000)
	s.accepts(t, "alice/app", "refs/tags/chain", blobID(last), chain.Bytes())
	gittest.At(t, s.repoDir("alice/app")).Fsck()

	// The object is larger than the bound on the server's memory, where that is watched.
	size := int(memoryBound/limits.MiB) + 20
	if raceEnabled {
		size = 20
	}
	var bomb gittest.RawPack
	mebibyte := make([]byte, 1<<20)
	bomb.OffsetDelta(bomb.Object(object.TypeBlob, mebibyte), expansion(size, "!"))
	hasher := object.SHA1.NewHasher()
	hasher.Start(object.TypeBlob, int64(size<<20+1))
	for range size {
		_, _ = hasher.Write(mebibyte)
	}
	_, _ = hasher.Write([]byte("!"))
	id, _ := hasher.ID()
	s.accepts(t, "alice/app", "refs/tags/large", id, bomb.Bytes())
}

func TestEachPushLimitIsNamed(t *testing.T) {
	s := newPushTarget(t, `[limits]
		push_size = "300KiB"
		repo_quota = "400KiB"
		object_size = "1MiB"
		metadata_size = "1KiB"
		inflated_size = "2MiB"
		request_size = "4KiB"
		pack_objects = 30
		delta_depth = 5
		tree_depth = 8
		commands = 3
		push_options = 2`)
	tip := s.seed(t)
	noise := func(size int) string {
		data := make([]byte, size)
		_, _ = rand.NewChaCha8([32]byte{}).Read(data)
		return string(data)
	}
	files := func(contents ...string) func(gittest.Objects) object.ID {
		return func(o gittest.Objects) object.ID {
			var entries []object.Entry
			for i, content := range contents {
				entries = append(entries, treeEntry(object.ModeFile, fmt.Sprint(i), o.Add(object.TypeBlob, content)))
			}
			return o.AddCommit("Files", o.AddTree(entries...))
		}
	}
	large := func(letter string) string { return strings.Repeat(letter, 900<<10) }
	for key, build := range map[string]func(gittest.Objects) object.ID{
		"push_size":     files(noise(400 << 10)),
		"object_size":   files(large("ab")),
		"inflated_size": files(large("a"), large("b"), large("c")),
		"pack_objects":  files(strings.Split("abcdefghijklmnopqrstuvwxyz0123", "")...),
		"metadata_size": func(o gittest.Objects) object.ID { return o.AddCommit(strings.Repeat("long ", 300), o.AddTree()) },
		"tree_depth":    func(o gittest.Objects) object.ID { return o.AddCommit("Deep", nestedTrees(o, 12, 1)) },
	} {
		t.Run(key, func(t *testing.T) {
			objects := gittest.Objects{}
			commit := build(objects)
			s.refuses(t, "refs/heads/new", commit, packOf(objects), "limits."+key)
		})
	}
	var chain gittest.RawPack
	s.refuses(t, "refs/tags/new", blobID(addChain(&chain, 6)), chain.Bytes(), "limits.delta_depth")

	create := func(name string) string { return gittest.Create("refs/heads/"+name, tip) }
	const capabilities = "report-status push-options"
	for key, request := range map[string][]byte{
		"commands":     gittest.PushCommands(capabilities, create("a"), create("b"), create("c"), create("d")),
		"push_options": append(gittest.PushCommands(capabilities, create("a")), gittest.Packets("1", "2", "3")...),
		"request_size": append(gittest.PushCommands(capabilities, create("a")), gittest.Packets(strings.Repeat("x", 5000))...),
	} {
		if answer := s.post(t, "alice/app", request, packOf(nil)); !strings.Contains(answer, "ng refs/heads/a ") || !strings.Contains(answer, "limits."+key) {
			t.Errorf("%s: got %q", key, answer)
		}
	}

	first, second := gittest.Objects{}, gittest.Objects{}
	s.accepts(t, "alice/app", "refs/heads/a", files(noise(250<<10))(first), packOf(first))
	s.refuses(t, "refs/heads/b", files(noise(251<<10))(second), packOf(second), "limits.repo_quota")
}
