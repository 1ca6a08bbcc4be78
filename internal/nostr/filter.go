package nostr

import (
	"encoding/json"
	"errors"
	"fmt"
)

// Filter selects events. Every field that is set must match, each by any one of its values.
// A nil list is not set; an empty one matches nothing.
type Filter struct {
	IDs          []ID
	Authors      []PubKey
	Kinds        []Kind
	Tags         map[Letter][]string // by each tag's first value
	Since, Until *Time               // inclusive
	Limit        *int                // of stored events

	// Addresses selects the versions of replaceable events. Clients have no such field.
	Addresses []Address
}

// Letter is the name of a tag that filters can ask for. Case matters.
type Letter byte

func letterOf(name string) (Letter, bool) {
	if len(name) != 1 || name[0]|0x20 < 'a' || name[0]|0x20 > 'z' {
		return 0, false
	}
	return Letter(name[0]), true
}

// Tagged is the filter for events whose tag of that letter has one of the values.
func Tagged(letter Letter, values ...string) Filter {
	return Filter{Tags: map[Letter][]string{letter: append([]string{}, values...)}}
}

// ParseFilter reads a filter's JSON. It refuses a field that it does not know, since to ignore
// one would return events that were not asked for.
func ParseFilter(data []byte) (Filter, error) {
	var fields map[string]json.RawMessage
	if err := json.Unmarshal(data, &fields); err != nil || fields == nil {
		return Filter{}, errors.New("a filter must be a JSON object")
	}
	var f Filter
	for name, value := range fields {
		if err := f.set(name, value); err != nil {
			return Filter{}, plainJSONError(err, fmt.Sprintf("a value of %.40s", name))
		}
	}
	if f.Limit != nil && *f.Limit < 0 {
		return Filter{}, errors.New("limit cannot be negative")
	}
	return f, nil
}

func (f *Filter) set(name string, value []byte) error {
	switch name {
	case "ids":
		return json.Unmarshal(value, &f.IDs)
	case "authors":
		return json.Unmarshal(value, &f.Authors)
	case "kinds":
		return json.Unmarshal(value, &f.Kinds)
	case "since":
		return json.Unmarshal(value, &f.Since)
	case "until":
		return json.Unmarshal(value, &f.Until)
	case "limit":
		return json.Unmarshal(value, &f.Limit)
	}
	if len(name) == 2 && name[0] == '#' {
		if letter, ok := letterOf(name[1:]); ok {
			return f.setTag(letter, value)
		}
	}
	return fmt.Errorf("this relay cannot filter by %.40q", name)
}

func (f *Filter) setTag(letter Letter, value []byte) error {
	var values []string
	if err := json.Unmarshal(value, &values); err != nil || values == nil {
		return err
	}
	if f.Tags == nil {
		f.Tags = map[Letter][]string{}
	}
	f.Tags[letter] = values
	return nil
}

// size counts the filter's values.
func (f Filter) size() int {
	n := len(f.IDs) + len(f.Authors) + len(f.Kinds) + len(f.Addresses)
	for _, values := range f.Tags {
		n += len(values)
	}
	return n
}
