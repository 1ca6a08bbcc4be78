package refs

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"

	"packd/internal/git/reftable"
)

const (
	// maxTableName keeps a ref and its log entry within the block that Git compacts into.
	maxTableName = 1500
	// stackRatio is how much larger each table is kept than all above it, so a stack stays short.
	stackRatio = 2
)

// tablesSession is one transaction on a reftable stack, all of which it has locked.
type tablesSession struct {
	*tables
	slot     *lockSlot
	state    *stackState
	isWriter bool
}

func (s *tablesSession) lock(name Name) (entry, error) {
	if !s.isShared(name) {
		return entry{}, fmt.Errorf("%s belongs to a linked work tree, whose own reftables packd does not write", name)
	}
	e := s.state.layers.lookup(name)
	if e.kind == absent && len(name) > maxTableName {
		return e, fmt.Errorf("%w: it is longer than %d bytes", ErrBadName, maxTableName)
	}
	return e, nil
}

func (s *tablesSession) checkAvailable(name Name) error {
	if other := s.state.layers.inTheWayOf(name); other != "" {
		return &ConflictError{name, other}
	}
	return nil
}

// apply writes one table that holds the changes and the small tables on top of the stack,
// so compaction costs no sync of its own.
func (s *tablesSession) apply(changes []change, tx *Transaction) error {
	index := uint64(1)
	if files := s.state.files; len(files) > 0 {
		index += files[len(files)-1].maxIndex
	}
	added, size := reftable.Table{MinIndex: index, MaxIndex: index}, 0
	for _, c := range changes {
		if c.moves() {
			added.Refs = append(added.Refs, recordOf(withPeel(c.new, tx.Peel), index))
			size += len(c.new.name) + s.format.Size()
		}
	}
	if len(added.Refs) == 0 {
		work := parallelJobs{func() error { return s.syncDir(s.shared.dir) }} // their last writer may still be syncing
		work.add(tx.Sync)
		return work.run()
	}
	var err error
	if added.Logs, err = s.logs(changes, tx.signature(), index); err != nil {
		return err
	}
	keep := len(s.state.files)
	size = max(size, 512)
	for ; keep > 0 && s.state.files[keep-1].size < stackRatio*size; keep-- {
		size += s.state.files[keep-1].size
	}
	return s.replaceTop(s.lockForMerging(keep), &added, tx.Sync)
}

func (s *tablesSession) logs(changes []change, who signature, index uint64) ([]reftable.Log, error) {
	zone, _ := strconv.Atoi(who.when.Format("-0700"))
	head := s.state.layers.lookup(Head)
	var logs []reftable.Log
	for _, c := range changes {
		if c.new.kind == absent {
			history, err := s.shared.logsOf(s.state, c.new.name)
			if err != nil {
				return nil, err
			}
			for _, old := range history {
				logs = append(logs, reftable.Log{Name: old.Name, Index: old.Index, Deleted: true})
			}
		}
		for _, name := range c.logNames(head) {
			if !s.logging.createsLog(name) {
				history, err := s.shared.logsOf(s.state, name)
				if err != nil {
					return nil, err
				}
				if len(history) == 0 {
					continue
				}
			}
			logs = append(logs, reftable.Log{Name: string(name), Index: index, Old: c.oldID, New: c.newID,
				Who: who.name, Email: who.email, Time: uint64(who.when.Unix()), Zone: int16(zone), Message: who.message + "\n"})
		}
	}
	return logs, nil
}

// lockForMerging locks the tables above the first keep, and returns how many must stay:
// more, if Git is compacting some of them.
func (s *tablesSession) lockForMerging(keep int) int {
	for i := len(s.state.files); i > keep; i-- {
		if !s.slot.tryLock(s.tablePath(s.state.files[i-1])) {
			return i
		}
	}
	return keep
}

func (s *tablesSession) tablePath(file *tableFile) string { return s.shared.dir + "/" + file.name }

// replaceTop merges the tables above the first keep, and added, into one.
func (s *tablesSession) replaceTop(keep int, added *reftable.Table, syncObjects func() error) error {
	merged, err := s.merge(keep, added)
	if err != nil {
		return err
	}
	content, err := reftable.Encode(s.format, merged)
	if err != nil {
		return err
	}
	table := &tableFile{name: fmt.Sprintf("0x%012x-0x%012x-%08x.ref", merged.MinIndex, merged.MaxIndex, rand.Uint32())}
	if err := s.install(append(slices.Clone(s.state.files[:keep]), table), content, syncObjects); err != nil {
		_ = s.remove(s.tablePath(table)) // it was never listed
		return err
	}
	for _, file := range s.state.files[keep:] {
		s.slot.unlock(s.tablePath(file))
	}
	s.unlockStack() // the next writer need not wait for our last fsync
	if err := s.syncDir(s.shared.dir); err != nil {
		return uncertain(err)
	}
	for _, file := range s.state.files[keep:] {
		_ = s.remove(s.tablePath(file)) // Pack removes what is left
	}
	return nil
}

func (s *tablesSession) merge(keep int, added *reftable.Table) (reftable.Table, error) {
	var parts []reftable.Table
	for _, file := range s.state.files[keep:] {
		reader, _, err := s.shared.reader(file.name)
		if err != nil {
			return reftable.Table{}, err
		}
		part, err := reader.Table()
		if err != nil {
			return part, err
		}
		parts = append(parts, part)
	}
	if added != nil {
		parts = append(parts, *added)
	}
	return reftable.Merge(parts, keep == 0), nil
}

// install writes the last of files, and then makes them the stack.
func (s *tablesSession) install(files []*tableFile, content []byte, syncObjects func() error) error {
	var list []byte
	for _, file := range files {
		list = append(append(list, file.name...), '\n')
	}
	temp := s.slot.tempPath()
	work := parallelJobs{
		func() error { return s.writeAndSyncDir(s.tablePath(files[len(files)-1]), content) },
		func() error { return s.write(temp, list) },
	}
	work.add(syncObjects)
	if err := work.run(); err != nil {
		return err
	}
	return s.fs.Rename(temp, s.shared.listPath())
}

func (s *tablesSession) unlockStack() {
	if s.slot != nil {
		s.slot.unlock(s.shared.listPath())
	}
	if s.isWriter {
		s.isWriter = false
		<-s.writer
	}
}

func (s *tablesSession) close() {
	if s.slot != nil {
		s.slot.release()
	}
	s.unlockStack()
}
