package object

import (
	"bytes"
	"errors"
	"fmt"
)

// Tag is a parsed annotated tag. It borrows the object's bytes.
type Tag struct {
	Object  ID
	Type    Type
	Name    []byte
	Tagger  Person // empty in the oldest tags
	Message []byte
}

// ParseTag reads an annotated tag.
func ParseTag(f Format, data []byte) (*Tag, error) {
	t := &Tag{}
	value, rest, ok := cutHeader(data, "object ")
	var err error
	if t.Object, err = f.FromHex(value); !ok || err != nil {
		return nil, errors.New("tag has no valid object line")
	}
	value, rest, _ = cutHeader(rest, "type ")
	if t.Type, err = ParseType(string(value)); err != nil {
		return nil, fmt.Errorf("tag has a bad type line: %w", err)
	}
	if t.Name, rest, ok = cutHeader(rest, "tag "); !ok {
		return nil, errors.New("tag has no name")
	}
	t.Tagger, _, _ = cutHeader(rest, "tagger ")
	_, t.Message, _ = bytes.Cut(data, []byte("\n\n"))
	return t, nil
}

// ReadTag reads an annotated tag by id.
func ReadTag(objects Reader, id ID) (*Tag, error) {
	data, err := ReadAs(objects, id, TypeTag)
	if err != nil {
		return nil, err
	}
	tag, err := ParseTag(id.format, data)
	if err != nil {
		return nil, fmt.Errorf("object %s: %w", id, err)
	}
	return tag, nil
}
