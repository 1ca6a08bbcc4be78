package render

import (
	"errors"
	"html"
	"regexp"
	"slices"
	"strings"
	"testing"

	xhtml "golang.org/x/net/html"
	"pgregory.net/rapid"
)

var (
	location = Location{Dir: "docs", Pages: "/app/-/tree/main", Raw: "/app/-/raw/main"}
	tags     = regexp.MustCompile(`<[^>]*>`)
)

func TestMarkdown(t *testing.T) {
	for source, want := range map[string]string{
		"# Set up":                              `<h1 id="doc-set-up">Set up</h1>`,
		"[a](#set-up)":                          `href="#doc-set-up"`,
		"[a](guide.md#top)":                     `href="/app/-/tree/main/docs/guide.md#doc-top"`,
		"[a](<../read me.md>)":                  `href="/app/-/tree/main/read%20me.md"`,
		"[a](../../../../-/logout)":             `href="/app/-/tree/main/-/logout"`,
		"[a](/src)":                             `href="/app/-/tree/main/src"`,
		`<img src="logo.png" width="40">`:       `<img src="/app/-/raw/main/docs/logo.png" width="40">`,
		"![build](https://example.com/b.svg)":   `<p>build</p>`,
		"![build](//example.com/b.svg)":         `<p>build</p>`,
		"[a](javascript:alert(1))":              `<p>a</p>`,
		"x<script>alert(1)</script>":            `<p>x</p>`,
		`<p class="notice" style="top:0">x</p>`: `<p>x</p>`,
		"```go\nfunc f() { _ = \"<b>\" }\n```":  `<span class="k">func</span> <span class="f">f</span>`,
		"- [x] done":                            `type="checkbox"`,
		"a|b\n-:|-\n1|2":                        `<td align="right">1</td>`,
	} {
		got, err := NewPage(t.Context()).Markdown([]byte(source), location)
		if err != nil || !strings.Contains(string(got), want) {
			t.Errorf("%q became %q (%v), want %q in it", source, got, err, want)
		}
	}
}

func TestCostlyMarkdownIsRefusedAndLongMarkdownIsNot(t *testing.T) {
	many := strings.Repeat
	for name, source := range map[string]string{
		"quotes": many(">", 250_000), "lists": many("- ", 100_000) + "a", "open links": many("[a](", 60_000),
		"blank lines in a list": many("- ", 200) + "a" + many("\n", 200_000),
		"table":                 many("a|", 40_000) + "\n" + many("-|", 40_000) + "\n" + many("a\n", 40_000),
		"reference":             "[a]: /" + many("x", 100_000) + many("\n\n[a]", 1000),
	} {
		if _, err := NewPage(t.Context()).Markdown([]byte(source), location); !errors.Is(err, ErrTooComplex) {
			t.Errorf("%s: %v", name, err)
		}
	}
	changes := many("- **Fixed** `a_b` in [the parser](https://example.com/issues/1)\n", 3000)
	table := "a|b|c\n-|-|-\n" + many("`key`|a [value](x.md)|what it is for\n", 1000)
	if estimate([]byte(changes + "\n" + table)).tooHigh() {
		t.Error("an ordinary long document is refused")
	}
}

func FuzzMarkdown(f *testing.F) {
	const seed = "<svg onload=x><a href=' javascript:x'>a</a><img src=x onerror=y><style>*{}</style><form>\n\n```sh\n<b>\n```"
	if got, _ := NewPage(f.Context()).Markdown([]byte(seed), location); !strings.Contains(string(got), "<pre") {
		f.Fatalf("the seed gives %q", got)
	}
	f.Add(seed)
	f.Fuzz(func(t *testing.T, source string) {
		got, _ := NewPage(t.Context()).Markdown([]byte(source), location)
		for tokens := xhtml.NewTokenizer(strings.NewReader(string(got))); tokens.Next() != xhtml.ErrorToken; {
			token := tokens.Token()
			if token.Type != xhtml.TextToken && slices.Contains([]string{"script", "style", "iframe", "form", "svg"}, token.Data) {
				t.Fatalf("%s survived in %q", token, got)
			}
			for _, a := range token.Attr {
				if strings.HasPrefix(a.Key, "on") || strings.HasPrefix(a.Val, "javascript:") && a.Key == "href" ||
					a.Key == "src" && !strings.HasPrefix(a.Val, location.Raw) && !strings.HasPrefix(a.Val, "#") {
					t.Fatalf("%s survived in %q", a, got)
				}
			}
		}
	})
}

func TestHighlightKeepsTheText(t *testing.T) {
	const code = "#!/usr/bin/env python3\r\ns = '''<b>\r\n&amp;'''\r\n\r\n# a\u202eb"
	file, _ := NewPage(t.Context()).File("tool", code)
	lines := file.Lines
	var plain []string
	for _, line := range lines {
		plain = append(plain, html.UnescapeString(tags.ReplaceAllString(string(line), "")))
	}
	if want := []string{"#!/usr/bin/env python3", "s = '''<b>", "&amp;'''", "", "# aU+202Eb"}; !slices.Equal(plain, want) {
		t.Errorf("got %q, want %q", plain, want)
	}
	if !strings.HasPrefix(string(lines[2]), `<span class="s">&amp;amp;`) {
		t.Errorf("the string's second line is %q", lines[2])
	}
}

func TestDiffTurnsOneVersionIntoTheOther(t *testing.T) {
	text := rapid.SliceOfN(rapid.SampledFrom([]string{"a\n", "b\n", "@@ c\n", "<d>\n", "\n", "-e\n", "f\n"}), 0, 30)
	rapid.Check(t, func(t *rapid.T) {
		before, after := text.Draw(t, "before"), text.Draw(t, "after")
		d, _ := NewPage(t.Context()).Diff("x", []byte(strings.Join(before, "")), []byte(strings.Join(after, "")), 1000)
		patched := slices.Clone(before)
		for _, line := range slices.Backward(d.Lines) {
			if line.Kind == Removed {
				patched = slices.Delete(patched, line.Old-1, line.Old)
			}
		}
		for _, line := range d.Lines {
			if line.Kind == Added {
				patched = slices.Insert(patched, line.New-1, html.UnescapeString(string(line.Code))+"\n")
			}
		}
		if !slices.Equal(patched, after) || len(before)+d.Added-d.Removed != len(after) {
			t.Fatalf("got %q from %+v", patched, d)
		}
	})
}

func TestLongDiffIsCutButCounted(t *testing.T) {
	d, _ := NewPage(t.Context()).Diff("x", []byte("old"), []byte(strings.Repeat("new\n", 50)), 10)
	if !d.Cut || len(d.Lines) != 10 || d.Added != 50 || d.Removed != 1 || d.Lines[2].Code != "No newline at end of file" {
		t.Errorf("got %+v", d)
	}
}
