package daemon

import (
	"strings"
	"testing"

	"packd/internal/git/protocol"
	"packd/internal/host"
)

func FuzzParseRequest(f *testing.F) {
	for packet, want := range map[string]request{
		"git-upload-pack /a b.git\x00host=Example.COM.:9418\x00\x00x=y\x00version=2\x00": {host.UploadPack, "/a b.git", "example.com", protocol.V2},
		"git-receive-pack /a\x00\x00version=1\x00":                                       {host.ReceivePack, "/a", "", protocol.V1},
		"git-upload-archive ~bob/a\n":                                                    {host.UploadArchive, "~bob/a", "", protocol.V0},
		"git-upload-pack /a\x00host=[::1]:9418\x00":                                      {host.UploadPack, "/a", "::1", protocol.V0},
		"git-upload-pack /a\x00version=2\x00":                                            {},
		"sh /a\x00":                                                                      {},
		"":                                                                               {},
	} {
		if got, err := parseRequest(packet); (err != nil) != (want == request{}) || err == nil && got != want {
			f.Errorf("%q gives %+v, %v", packet, got, err)
		}
		f.Add(packet)
	}
	f.Fuzz(func(t *testing.T, packet string) {
		if r, err := parseRequest(packet); err == nil && (!strings.HasPrefix(packet, string(r.service)) || strings.Contains(r.path+r.host, "\x00")) {
			t.Errorf("got %+v", r)
		}
	})
}
