package config

import (
	"bytes"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2/unstable"
)

// keyPath names a value, with array positions as numbers: "rule.0.refs".
type keyPath string

func (p keyPath) child(name string) keyPath {
	if p == "" {
		return keyPath(name)
	}
	return p + "." + keyPath(name)
}

func (p keyPath) item(index int) keyPath { return p.child(strconv.Itoa(index)) }

// String leaves the positions out, since a line number comes with it.
func (p keyPath) String() string {
	var names []string
	for name := range strings.SplitSeq(string(p), ".") {
		if _, err := strconv.Atoi(name); err != nil {
			names = append(names, name)
		}
	}
	return strings.Join(names, ".")
}

// keyLines holds the line on which each key is first written.
type keyLines map[keyPath]int

// of returns a key's line, or that of the nearest table around it.
func (l keyLines) of(path keyPath) int {
	for path != "" {
		if line, ok := l[path]; ok {
			return line
		}
		path = path[:max(strings.LastIndexByte(string(path), '.'), 0)]
	}
	return 1
}

// locateKeys scans a document that is known to be well formed.
func locateKeys(data []byte) keyLines {
	scan := keyScanner{data: data, lines: keyLines{}, tables: map[keyPath]int{}}
	var parser unstable.Parser
	var table keyPath
	parser.Reset(data)
	for parser.NextExpression() {
		if node := parser.Expression(); node.Kind == unstable.KeyValue {
			scan.value(scan.key(table, node), node.Value())
		} else {
			table = scan.key("", node)
		}
	}
	return scan.lines
}

type keyScanner struct {
	data   []byte
	lines  keyLines
	tables map[keyPath]int // how many of each [[table]] so far
}

func (s *keyScanner) key(path keyPath, node *unstable.Node) keyPath {
	for parts := node.Key(); parts.Next(); {
		path = path.child(string(parts.Node().Data))
		s.note(path, parts.Node())
		if node.Kind == unstable.ArrayTable && parts.IsLast() {
			s.tables[path]++
		}
		if count := s.tables[path]; count > 0 {
			path = path.item(count - 1)
			s.note(path, parts.Node())
		}
	}
	return path
}

func (s *keyScanner) value(path keyPath, node *unstable.Node) {
	index := 0
	for children := node.Children(); children.Next(); index++ {
		if child := children.Node(); child.Kind == unstable.KeyValue {
			s.value(s.key(path, child), child.Value())
		} else {
			s.note(path.item(index), child)
			s.value(path.item(index), child)
		}
	}
}

func (s *keyScanner) note(path keyPath, node *unstable.Node) {
	if _, seen := s.lines[path]; !seen && node.Raw.Length > 0 {
		s.lines[path] = 1 + bytes.Count(s.data[:node.Raw.Offset], []byte("\n"))
	}
}
