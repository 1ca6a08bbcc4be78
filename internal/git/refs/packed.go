package refs

import (
	"bytes"
	"fmt"
	"hash/maphash"
	"os"
	"slices"
	"strings"
	"sync"

	"packd/internal/base/filestamp"
	"packd/internal/git/object"
)

const (
	packedRefs   = "packed-refs"
	packedHeader = "# pack-refs with:"
)

// packedFile caches packed-refs.
type packedFile struct {
	path   string
	format object.Format

	mu    sync.Mutex
	stamp filestamp.Stamp
	sum   uint64 // of the content, so that a file with a new stamp and the old content is not parsed again
	table *table
}

var packedSeed = maphash.MakeSeed()

func (p *packedFile) load() (*table, filestamp.Stamp, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	stamp, err := filestamp.Take(p.path)
	if err != nil || p.stamp.Matches(stamp) {
		return p.table, stamp, err
	}
	content, err := os.ReadFile(p.path)
	if err != nil && !filestamp.IsAbsent(err) {
		return nil, stamp, err
	}
	if sum := maphash.Bytes(packedSeed, content); p.table == nil || sum != p.sum {
		parsed, err := parsePacked(p.format, content)
		if err != nil {
			return nil, stamp, err
		}
		p.table, p.sum = parsed, sum
	}
	p.stamp = stamp
	return p.table, stamp, nil
}

func parsePacked(format object.Format, content []byte) (*table, error) {
	var traits []string
	if header, rest, ok := bytes.Cut(content, []byte("\n")); ok && bytes.HasPrefix(header, []byte(packedHeader)) {
		traits = strings.Fields(string(header[len(packedHeader):]))
		content = rest
	}
	allPeeled, tagsPeeled := slices.Contains(traits, "fully-peeled"), slices.Contains(traits, "peeled")
	b := tableBuilder{format: format}
	b.rows = make([]row, 0, min(bytes.Count(content, []byte("\n")), len(content)/format.HexSize()))
	b.data.Grow(len(content) - cap(b.rows)*format.Size())
	for text := string(content); text != ""; {
		e, rest, ok := cutPackedEntry(format, text)
		if !ok {
			line, _, _ := strings.Cut(text, "\n")
			return nil, fmt.Errorf("%s is damaged at %.120q", packedRefs, line)
		}
		if e.kind == direct && (allPeeled || tagsPeeled && e.name.Under("refs/tags/")) {
			e.kind = plain
		}
		if nameFault(string(e.name)) != "" || e.id.IsZero() {
			e.kind = broken
		}
		b.add(e)
		text = rest
	}
	return b.table(), nil
}

func cutPackedEntry(format object.Format, text string) (e entry, rest string, ok bool) {
	line, rest, ended := strings.Cut(text, "\n")
	hex, name, _ := strings.Cut(line, " ")
	id, err := format.Parse(hex)
	e = entry{name: Name(name), kind: direct, id: id}
	if err == nil && strings.HasPrefix(rest, "^") {
		hex, rest, ended = strings.Cut(rest[1:], "\n")
		e.kind = tag
		e.peeled, err = format.Parse(hex)
	}
	return e, rest, err == nil && ended && name != ""
}

// encodePacked writes the merged layers. The header says "peeled" only if every ref could be peeled.
func encodePacked(merged layers, peel PeelFunc) []byte {
	const fullHeader = packedHeader + " peeled fully-peeled sorted \n"
	size := len(fullHeader)
	for _, t := range merged {
		size += len(t.data) + len(t.rows)*(t.format.Size()+2)
	}
	content := append(make([]byte, 0, size), fullHeader...)
	complete := true
	for e := range merged.scan("") {
		if e.kind == absent {
			continue
		}
		e = withPeel(e, peel)
		complete = complete && e.kind != direct
		content = append(append(append(e.id.AppendHex(content), ' '), e.name...), '\n')
		if e.kind == tag {
			content = append(e.peeled.AppendHex(append(content, '^')), '\n')
		}
	}
	if complete {
		return content
	}
	return slices.Replace(content, 0, len(fullHeader), []byte(packedHeader+" sorted \n")...)
}
