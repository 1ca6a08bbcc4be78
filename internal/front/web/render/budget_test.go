package render

import (
	"html"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/chroma/v2"
	"github.com/alecthomas/chroma/v2/lexers"
)

// A new release of chroma may bring a lexer that needs a stand-in.
func TestEveryLexerIsInterruptibleAndGivesTokens(t *testing.T) {
	for _, name := range lexers.Names(false) {
		lexer := knownLanguages().named(name)
		if _, ok := lexer.(*chroma.RegexLexer); !ok && !strings.Contains(name, "Lisp") {
			t.Errorf("%s has a %T", name, lexer)
		}
		if tokens, err := chroma.Tokenise(lexer, nil, "a\n"); err != nil || len(tokens) == 0 {
			t.Errorf("%s: %v, %v", name, tokens, err)
		}
	}
}

func TestLanguagesAreFoundAsChromaFindsThem(t *testing.T) {
	for _, name := range []string{"a.go", "a.h", "a.m", "a.pl", "a.php", "a.sql", "a.ts", "Makefile", "CMakeLists.txt", "a.txt", "a.c.in", "a.py~", ".bashrc", "a.1", "a.md", "none"} {
		got, want := knownLanguages().forFile(name), lexers.Match(name)
		if (got == nil) != (want == nil) || got != nil && got.Config().Name != want.Config().Name {
			t.Errorf("%s is %v, want %v", name, got, want)
		}
	}
}

func TestCodeBeyondTheBudgetIsPlainAndWhole(t *testing.T) {
	const line = "var a, b = 1, 2 // <c>"
	page := NewPage(t.Context())
	page.tokens = 100
	code, err := page.File("a.go", strings.Repeat(line+"\n", 100))
	if err != nil || code.Cut || len(code.Lines) != 100 || !strings.Contains(string(code.Lines[0]), "<span") || strings.Contains(string(code.Lines[20]), "<span") {
		t.Fatalf("got %q, %v", code.Lines, err)
	}
	for i, got := range code.Lines {
		if html.UnescapeString(tags.ReplaceAllString(string(got), "")) != line {
			t.Errorf("line %d is %q", i+1, got)
		}
	}
}

func TestCodeThatGrowsWhenEscapedIsCut(t *testing.T) {
	text := strings.Repeat("\r", 1<<19)
	code, err := NewPage(t.Context()).File("a", text)
	size := 0
	for piece := range code.Rows() {
		size += len(piece)
		if len(piece) > 2*pieceSize {
			t.Fatalf("a piece has %d bytes", len(piece))
		}
	}
	if err != nil || !code.Cut || size < int(maxCodeHTML) || size > int(maxCodeHTML)+200<<10 {
		t.Errorf("%d bytes, cut %v, %v", size, code.Cut, err)
	}
	d, err := NewPage(t.Context()).Diff("a", nil, []byte("first\n"+text+"\nlast\n"), 10)
	if err != nil || !d.Cut || len(d.Lines) != 2 || d.Lines[1].Code != "first" {
		t.Errorf("the diff has %d rows, cut %v, %v", len(d.Lines), d.Cut, err)
	}
}

func TestRepeatedHeadingsCostTheSameEach(t *testing.T) {
	ids := headingIDs{}
	var got []string
	for _, heading := range []string{"A", "a 1", "A", "A"} {
		got = append(got, string(ids.Generate([]byte(heading), 0)))
	}
	if want := []string{"a", "a-1", "a-2", "a-3"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if each := testing.AllocsPerRun(1000, func() { ids.Generate([]byte("A"), 0) }); each > 20 {
		t.Errorf("%v allocations for each", each)
	}
}

func TestParserKeepsAboutWhatIsEstimated(t *testing.T) {
	for _, unit := range []string{"a", "# a", "- a\n+ b", "- - - - a", "*a* *a* *a*", "[a](b) [a](b)", "<a> <a> <a>", "a@b.cc www.a.bc", "a|b\n-|-\na\na"} {
		source := []byte(strings.Repeat(unit+"\n\n", 2000))
		before := liveHeap()
		document := parse(t.Context(), source)
		kept := liveHeap() - before
		if estimated := int64(estimate(source).memory); kept > estimated*3/2 || !document.HasChildren() {
			t.Errorf("%q keeps %d bytes, estimated %d", unit, kept, estimated)
		}
	}
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}
