package e2e

import (
	"bytes"
	"compress/zlib"
	"crypto/sha1"
	encoding "encoding/binary"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"regexp"
	"strings"
	"testing"
)

// The tests that need thousands of pushes make them here, without starting Git for each.

// rawPush is one atomic push.
type rawPush struct {
	commands string
	entries  bytes.Buffer
	count    uint32
	needPack bool
}

func (p *rawPush) add(code byte, kind, content string) string {
	header := []byte{code<<4 | byte(len(content)&15)}
	if rest := len(content) >> 4; rest > 0 {
		header = encoding.AppendUvarint([]byte{header[0] | 0x80}, uint64(rest))
	}
	p.entries.Write(header)
	stream, _ := zlib.NewWriterLevel(&p.entries, zlib.NoCompression)
	_, _ = io.WriteString(stream, content)
	_ = stream.Close()
	p.count++
	sum := sha1.Sum(fmt.Appendf(nil, "%s %d\x00%s", kind, len(content), content))
	return hex.EncodeToString(sum[:])
}

// commit adds a commit of one file with the given text, and returns its id.
func (p *rawPush) commit(parent, text string) string {
	blob, _ := hex.DecodeString(p.add(3, "blob", text))
	content := "tree " + p.add(2, "tree", "100644 file\x00"+string(blob)) + "\n"
	if parent != noCommit {
		content += "parent " + parent + "\n"
	}
	const who = " Alice <alice@example.org> 1700000000 +0000\n"
	return p.add(1, "commit", content+"author"+who+"committer"+who+"\n"+text+"\n")
}

func (p *rawPush) move(ref, from, to string) {
	line := from + " " + to + " " + ref
	if p.commands == "" {
		line += "\x00report-status atomic"
	}
	p.commands, p.needPack = p.commands+pkt("%s", line), p.needPack || to != noCommit
}

func (p *rawPush) body() []byte {
	if !p.needPack {
		return []byte(p.commands + "0000")
	}
	pack := append(encoding.BigEndian.AppendUint32([]byte("PACK\x00\x00\x00\x02"), p.count), p.entries.Bytes()...)
	sum := sha1.Sum(pack)
	return append(append([]byte(p.commands+"0000"), pack...), sum[:]...)
}

// send returns the report, or an error if no whole one came.
func (p *rawPush) send(repoURL string) (string, error) {
	return rawAnswer(plainClient.Post(repoURL+"/git-receive-pack", "application/x-git-receive-pack-request", bytes.NewReader(p.body()))) //nolint:bodyclose // rawAnswer does
}

func reportsSuccess(report string) bool {
	return strings.Contains(report, "ok refs/") && !strings.Contains(report, "ng refs/")
}

func rawAnswer(response *http.Response, err error) (string, error) {
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err == nil && response.StatusCode != http.StatusOK {
		err = fmt.Errorf("%s: %s", response.Status, body)
	}
	return string(body), err
}

var listedRef = regexp.MustCompile(`([0-9a-f]{40}) (refs/[^\s\x00]+)`)

// refListing maps names to ids.
type refListing map[string]string

func parseListing(text string) refListing {
	listing := refListing{}
	for _, match := range listedRef.FindAllStringSubmatch(text, -1) {
		listing[match[2]] = match[1]
	}
	return listing
}

func (l refListing) at(name string) string {
	if id, ok := l[name]; ok {
		return id
	}
	return noCommit
}

func rawListing(repoURL string) (refListing, error) {
	text, err := rawAnswer(plainClient.Get(repoURL + "/info/refs?service=git-upload-pack")) //nolint:bodyclose // rawAnswer does
	return parseListing(text), err
}

// pushMain creates a repository with a default branch, so that all others may be deleted.
func pushMain(t *testing.T, repoURL string) {
	t.Helper()
	var push rawPush
	push.move("refs/heads/main", noCommit, push.commit(noCommit, "main"))
	if report, err := push.send(repoURL); !reportsSuccess(report) {
		t.Fatal(report, err)
	}
}
