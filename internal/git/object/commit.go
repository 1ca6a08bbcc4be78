package object

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"time"
)

// Commit is a parsed commit. It borrows the object's bytes.
type Commit struct {
	Tree      ID
	Parents   []ID
	Author    Person
	Committer Person
	Message   []byte
	Raw       []byte // the whole object, for signatures and rare headers
}

// ParseCommit is as lenient as Git's own reader: only the tree and the parents must be well formed.
func ParseCommit(f Format, data []byte) (*Commit, error) {
	c := &Commit{Raw: data}
	value, rest, ok := cutHeader(data, "tree ")
	var err error
	if c.Tree, err = f.FromHex(value); !ok || err != nil {
		return nil, errors.New("commit has no valid tree line")
	}
	for {
		if value, rest, ok = cutHeader(rest, "parent "); !ok {
			break
		}
		parent, err := f.FromHex(value)
		if err != nil {
			return nil, fmt.Errorf("commit has a bad parent: %w", err)
		}
		c.Parents = append(c.Parents, parent)
	}
	c.Author, rest, _ = cutHeader(rest, "author ")
	c.Committer, _, _ = cutHeader(rest, "committer ")
	_, c.Message, _ = bytes.Cut(data, []byte("\n\n"))
	return c, nil
}

// ReadCommit reads a commit by id.
func ReadCommit(objects Reader, id ID) (*Commit, error) {
	data, err := ReadAs(objects, id, TypeCommit)
	if err != nil {
		return nil, err
	}
	commit, err := ParseCommit(id.format, data)
	if err != nil {
		return nil, fmt.Errorf("object %s: %w", id, err)
	}
	return commit, nil
}

// cutHeader takes one line that begins with key. Otherwise rest is all of data.
func cutHeader(data []byte, key string) (value, rest []byte, ok bool) {
	if len(data) < len(key) || string(data[:len(key)]) != key {
		return nil, data, false
	}
	if value, rest, ok = bytes.Cut(data[len(key):], []byte("\n")); !ok {
		return nil, data, false
	}
	return value, rest, true
}

// Person is an author, committer or tagger line: "Name <email> seconds zone".
// Parts that are missing or malformed read as empty or zero.
type Person []byte

// Name is the text before the address.
func (p Person) Name() string {
	name, _, _ := bytes.Cut(p, []byte("<"))
	return string(bytes.TrimSpace(name))
}

// Email is the text between the angle brackets.
func (p Person) Email() string {
	_, rest, _ := bytes.Cut(p, []byte("<"))
	email, _, _ := bytes.Cut(rest, []byte(">"))
	return string(email)
}

func (p Person) date() (seconds, zone []byte) {
	seconds, zone, _ = bytes.Cut(bytes.TrimSpace(p[bytes.LastIndexByte(p, '>')+1:]), []byte(" "))
	return seconds, zone
}

// Unix is the time in seconds since 1970.
func (p Person) Unix() int64 {
	text, _ := p.date()
	seconds, err := strconv.ParseInt(string(text), 10, 64)
	if err != nil {
		return 0
	}
	return max(seconds, 0)
}

// When is the time in the person's own zone.
func (p Person) When() time.Time {
	_, text := p.date()
	zone, err := strconv.ParseInt(string(text), 10, 16)
	if err != nil {
		zone = 0
	}
	return time.Unix(p.Unix(), 0).In(time.FixedZone("", int(zone/100*3600+zone%100*60)))
}
