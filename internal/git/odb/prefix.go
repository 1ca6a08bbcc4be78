package odb

import (
	"math/bits"
	"slices"
	"sort"
	"strings"

	"packd/internal/base/mapped"
	"packd/internal/git/object"
)

// WithPrefix returns up to limit objects whose ids begin with at least two lowercase hex digits.
func (v *View) WithPrefix(prefix string, limit int) (ids []object.ID, err error) {
	defer mapped.Guard(mapped.Arm(), &err)
	format := v.Format()
	lowest, err := format.Parse(prefix + strings.Repeat("0", max(format.HexSize()-len(prefix), 0)))
	if err != nil || len(prefix) < 2 {
		return nil, err
	}
	consider := func(id object.ID) bool {
		matches := len(ids) < limit && strings.HasPrefix(id.String(), prefix)
		if matches && !slices.Contains(ids, id) {
			ids = append(ids, id)
		}
		return matches
	}
	for _, p := range v.Packs() {
		row := sort.Search(p.Count(), func(row int) bool { return p.ID(row).Compare(lowest) >= 0 })
		for row < p.Count() && consider(p.ID(row)) {
			row++
		}
	}
	for _, dir := range v.Dirs() {
		loose, err := appendLoose(nil, dir, prefix[:2], format)
		if err != nil {
			return nil, err
		}
		for _, id := range loose {
			consider(id)
		}
	}
	return ids, nil
}

// Abbreviate returns the shortest unambiguous prefix of id that has at least length digits.
// A length of zero is chosen from the number of objects, as Git does.
func (v *View) Abbreviate(id object.ID, length int) string {
	if length == 0 {
		count := 0
		for _, p := range v.Packs() {
			count += p.Count()
		}
		length = max(7, (bits.Len(uint(count))+1)/2)
	}
	full := id.String()
	for ; length < len(full); length++ {
		matches, err := v.WithPrefix(full[:length], 2)
		if err == nil && !slices.ContainsFunc(matches, func(other object.ID) bool { return other != id }) {
			return full[:length]
		}
	}
	return full
}
