package ssh

import (
	"strings"
	"testing"

	"packd/internal/host"
)

func TestParseCommand(t *testing.T) {
	for line, want := range map[string]command{
		`git-upload-pack '/team/app.git'`:        {service: host.UploadPack, path: "/team/app.git"},
		`git receive-pack team/app`:              {service: host.ReceivePack, path: "team/app"},
		`git-upload-archive  "a \"b\" \c"`:       {service: host.UploadArchive, path: `a "b" \c`},
		`git-upload-pack '$(id)'`:                {service: host.UploadPack, path: "$(id)"},
		`git-lfs-authenticate my app.git upload`: {path: "my app.git", operation: "upload"},
		`git-upload-pack 'a'; id`:                {},
		`git-upload-pack --advertise-refs a`:     {},
		`git-upload-pack 'a`:                     {},
		`git-upload-pack`:                        {},
		`git-lfs-transfer a upload`:              {},
		`sh -c`:                                  {},
		``:                                       {},
	} {
		if got, err := parseCommand(line); got != want || (err != nil) != (want == command{}) {
			t.Errorf("%s gives %+v, %v", line, got, err)
		}
	}
}

func FuzzParseCommand(f *testing.F) {
	f.Add(`it's "mine"! \`)
	f.Fuzz(func(t *testing.T, path string) {
		_, _ = parseCommand(path)
		quoted := "'" + strings.NewReplacer("'", `'\''`, "!", `'\!'`).Replace(path) + "'"
		if got, err := parseCommand("git-upload-pack " + quoted); err != nil || got.path != path {
			t.Errorf("%s gives %q, %v", quoted, got.path, err)
		}
	})
}
