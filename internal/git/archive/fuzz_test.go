package archive

import (
	"bytes"
	"context"
	"strings"
	"testing"

	"packd/internal/git/archive/attributes"
	"packd/internal/git/archive/pathspec"
	"packd/internal/git/archive/pretty"
	"packd/internal/git/object"
)

func FuzzRequest(f *testing.F) {
	f.Add([]byte("001aargument --format=zip\n0010argument -9\n0018argument --mtime=@1\n0012argument HEAD\n001aargument :(glob)a/**/\n0000"))
	f.Fuzz(func(t *testing.T, data []byte) {
		arguments, _ := ReadArguments(bytes.NewReader(data))
		request, err := parseRequest(arguments)
		if err != nil {
			return
		}
		if request.Level != nil && *request.Level < 0 || !request.Time.IsZero() && request.Time.Unix() < 0 {
			t.Errorf("got %+v", request)
		}
		if paths, err := pathspec.Parse(nil, request.Paths); err == nil && paths.Selects("a/b/c") && !paths.MaySelectBelow("a/") {
			t.Errorf("%q selects a file, but not the way to it", request.Paths)
		}
	})
}

func FuzzAttributes(f *testing.F) {
	f.Add([]byte("[attr]a b -c\n[attr]b a\n\"q\\n\" a !d e=f\n/x/**/ binary"), "y")
	f.Fuzz(func(t *testing.T, content []byte, name string) {
		stack := attributes.Root(nil, nil, content, []byte("* mark=last")).Enter("x/", content)
		if name != "" && !strings.Contains(name, "/") && stack.Of("x/" + name)["mark"] != "last" {
			t.Error("info/attributes does not have the last word")
		}
	})
}

type noHistory struct{ pretty.History }

func (noHistory) Abbreviate(id object.ID, _ int) string { return id.Short() }

func (noHistory) Commits(_ context.Context, tips, _ []object.ID) ([]object.ID, error) {
	return tips, nil
}

func FuzzSubstitute(f *testing.F) {
	f.Add(formats+"$Format:%(decorate:prefix=%x5b,tag=%n)$", "A <a@b> 1 +0100", "B <b@b> A <a@b>")
	f.Fuzz(func(t *testing.T, text, author, mailmap string) {
		formatter := pretty.Formatter{
			History: noHistory{}, Commit: &object.Commit{Author: object.Person(author), Message: []byte(mailmap)}, MaxSize: 1 << 20,
			Refs:    func() ([]pretty.Ref, error) { return []pretty.Ref{{Name: "refs/tags/v1"}}, nil },
			Mailmap: func() []byte { return []byte(mailmap) },
		}
		out, err := formatter.Substitute(context.Background(), []byte(text))
		if !strings.Contains(text, "$Format:") && (err != nil || string(out) != text) {
			t.Errorf("plain text became %q, %v", out, err)
		}
	})
}
