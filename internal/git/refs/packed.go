package refs

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"hash/maphash"
	"os"
	"slices"
	"strings"
	"sync"

	"packd/internal/base/durable"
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
	if err != nil {
		return nil, stamp, err
	}
	if p.stamp.Matches(stamp) {
		return p.table, p.stamp, nil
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

// nextPacked is a new packed-refs.
type nextPacked struct {
	temp  string
	table *table
	sum   uint64
	mark  filestamp.Mark
}

// replace renames the new file into place, and saves readers in this process from reading it.
func (p *packedFile) replace(fsys durable.FS, next *nextPacked) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := fsys.Rename(next.temp, p.path); err != nil {
		return err
	}
	p.stamp, _ = next.mark.Take(p.path) // otherwise it is read, but not parsed
	p.table, p.sum = next.table, next.sum
	return nil
}

// writePacked makes the next packed-refs, synced, under a temporary name.
func (d *disk) writePacked(next *nextPacked) error {
	content := encodePacked(next.table)
	if err := d.write(next.temp, content); err != nil {
		return err
	}
	next.sum = maphash.Bytes(packedSeed, content)
	next.mark = filestamp.SetMark(next.temp)
	return nil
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
	digits, name, _ := strings.Cut(line, " ")
	id, err := format.Parse(digits)
	e = entry{name: Name(name), kind: direct, id: id}
	if err == nil && strings.HasPrefix(rest, "^") {
		digits, rest, ended = strings.Cut(rest[1:], "\n")
		e.kind = tag
		e.peeled, err = format.Parse(digits)
	}
	return e, rest, err == nil && ended && name != ""
}

// mergePacked returns what packed-refs holds for the layers, with each ref peeled that can be.
func mergePacked(merged layers, peel PeelFunc) *table {
	flat := merged.flatten()
	peeled := tableBuilder{format: flat.format}
	for i, r := range flat.rows {
		if r.kind == direct {
			peeled.add(withPeel(flat.at(i), peel))
		}
	}
	if len(peeled.rows) == 0 {
		return flat
	}
	return layers{peeled.table(), flat}.flatten()
}

// encodePacked writes a table of ids. The header says "peeled" only if every ref is.
func encodePacked(t *table) []byte {
	header := packedHeader + " peeled fully-peeled sorted \n"
	if slices.ContainsFunc(t.rows, func(r row) bool { return r.kind == direct }) {
		header = packedHeader + " sorted \n"
	}
	idSize := t.format.Size()
	content := make([]byte, 0, len(header)+len(t.data)+2*len(t.rows)*(idSize+2))
	content = append(content, header...)
	for i, r := range t.rows {
		ids := t.value(i)
		content = hex.AppendEncode(content, []byte(ids[:idSize]))
		content = append(append(append(content, ' '), t.name(i)...), '\n')
		if r.kind == tag {
			content = append(hex.AppendEncode(append(content, '^'), []byte(ids[idSize:])), '\n')
		}
	}
	return content
}
