package refs

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"slices"
	"strings"

	"packd/internal/base/filestamp"
	"packd/internal/git/object"
)

// An intent record lists the changes of an atomic transaction that needs several renames.
// It is durable before the first of them and durably gone before any lock is released.
const (
	intentMagic   = "packd intent "
	intentVersion = "1"
)

func encodeIntent(changes []change) []byte {
	record := []byte(intentMagic + intentVersion + "\n")
	for _, c := range changes {
		record = fmt.Appendf(record, "%s %s %s\n", intentValue(c.old), intentValue(c.new), c.new.name)
	}
	return append(record, intentTrailer(record)...)
}

func intentTrailer(body []byte) string { return fmt.Sprintf("end %08x\n", crc32.ChecksumIEEE(body)) }

func intentValue(e entry) string {
	switch e.kind {
	case absent:
		return "-"
	case broken:
		return "?"
	case symbolic:
		return "ref:" + string(e.target)
	}
	return e.id.String()
}

// parseIntent returns no changes for a record that was cut short: no ref had moved by then.
func parseIntent(format object.Format, record []byte) ([]change, error) {
	size := len(record) - len(intentTrailer(nil))
	if size < 0 || string(record[size:]) != intentTrailer(record[:size]) {
		return nil, nil
	}
	header, body, _ := strings.Cut(string(record[:size]), "\n")
	if header != intentMagic+intentVersion {
		return nil, fmt.Errorf("%.40q is the record of a newer packd; this one reads version %s", header, intentVersion)
	}
	var changes []change
	for line := range strings.Lines(body) {
		fields := strings.Split(strings.TrimSuffix(line, "\n"), " ")
		if len(fields) != 3 || checkStorable(Name(fields[2])) != nil {
			return nil, fmt.Errorf("bad line in an intent record: %.200q", line)
		}
		name := Name(fields[2])
		c := change{old: parseIntentValue(format, name, fields[0]), new: parseIntentValue(format, name, fields[1])}
		if c.new.kind == broken {
			return nil, fmt.Errorf("bad value in an intent record: %.200q", line)
		}
		changes = append(changes, c)
	}
	return changes, nil
}

func parseIntentValue(format object.Format, name Name, text string) entry {
	if text == "-" {
		return entry{name: name}
	}
	return parseLoose(format, name, []byte(text))
}

// readIntent returns a record's changes, and those still to be made. A transaction that moved no ref
// is rolled back by doing nothing. One that moved any had synced its record and objects, so it can be finished.
func (f *files) readIntent(path string, now layers) (all, rest []change, err error) {
	record, err := os.ReadFile(path)
	if filestamp.IsAbsent(err) {
		return nil, nil, nil
	}
	if err == nil {
		all, err = parseIntent(f.format, record)
	}
	if err != nil || !slices.ContainsFunc(all, func(c change) bool { return now.lookup(c.new.name).sameValue(c.new) }) {
		return nil, nil, err
	}
	for _, c := range all {
		if now.lookup(c.new.name).sameValue(c.old) && (c.old.kind != absent || now.inTheWayOf(c.new.name) == "") {
			rest = append(rest, c)
		}
	}
	return all, rest, nil
}

// slotsWithIntent lists the slots that have an intent record.
func (f *files) slotsWithIntent() (numbers []int, err error) {
	names, err := readDirNames(f.slots.dir)
	for _, name := range names {
		digits, isIntent := strings.CutSuffix(name, intentSuffix)
		if number, ok := parseSlotNumber(digits); isIntent && ok {
			numbers = append(numbers, number)
		}
	}
	return numbers, err
}

// unfinished returns the values that half-done transactions have yet to write, and their slots.
func (f *files) unfinished(now layers) (*table, []int, error) {
	numbers, err := f.slotsWithIntent()
	if err != nil && !errors.Is(err, os.ErrPermission) {
		return nil, nil, err
	}
	b := tableBuilder{format: f.format}
	var halfDone []int
	for _, number := range numbers {
		_, rest, err := f.readIntent(f.slots.path(number)+intentSuffix, now)
		if err != nil {
			return nil, nil, err
		}
		for _, c := range rest {
			b.add(c.new)
		}
		if len(rest) > 0 {
			halfDone = append(halfDone, number)
		}
	}
	return b.table(), halfDone, nil
}

// recoverTransaction finishes or rolls back the transaction in a slot's intent record, and removes the record.
func (f *files) recoverTransaction(slot *lockSlot) error {
	if _, err := os.Lstat(slot.intentPath()); filestamp.IsAbsent(err) {
		return nil
	}
	state, err := f.rescan()
	if err != nil {
		return err
	}
	all, rest, err := f.readIntent(slot.intentPath(), state.layers[1:])
	if err != nil {
		return err
	}
	s := f.newSession(slot)
	if err := s.redo(rest); err != nil {
		return err
	}
	if err := s.syncParents(namesOf(all), f.commonDir); err != nil {
		return err
	}
	if err := s.removeIntent(); err != nil {
		return err
	}
	slot.unlockAll()
	return nil
}

// redo applies recorded changes. It locks their refs again, since a power cut may have lost the locks.
func (s *filesSession) redo(changes []change) error {
	var due []change
	for _, c := range changes {
		if err := s.slot.relock(s.path(c.new.name), s.refTimeout); err != nil {
			return err
		}
		current, err := s.read(c.new.name)
		if err != nil {
			return err
		}
		if current.sameValue(c.old) {
			due = append(due, c)
		}
	}
	if slices.ContainsFunc(due, func(c change) bool { return c.new.kind == absent }) {
		if err := s.slot.relock(s.packed.path, s.packedTimeout); err != nil {
			return err
		}
	}
	w, err := s.stage(due, nil, false, nil)
	if err != nil {
		return err
	}
	return s.publish(w)
}

func (s *filesSession) removeIntent() error {
	if err := s.remove(s.slot.intentPath()); err != nil {
		return err
	}
	return s.syncDir(s.slots.dir)
}
