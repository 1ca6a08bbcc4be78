package repack

import (
	"os"
	"sync"

	"packd/internal/git/pack"
)

// spool keeps the deltas that were found on disk until they are written.
type spool struct {
	dir  string
	mu   sync.Mutex
	file *os.File
	end  int64
}

type spooled struct {
	offset         int64
	deflated, size int
}

func (s *spool) add(instructions []byte) (found spooled, err error) {
	deflated := pack.Deflate(instructions, pack.Thorough)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.file == nil {
		if s.file, err = os.CreateTemp(s.dir, "tmp_deltas_"); err != nil {
			return found, err
		}
	}
	found = spooled{s.end, len(deflated), len(instructions)}
	s.end += int64(len(deflated))
	_, err = s.file.Write(deflated)
	return found, err
}

func (s *spool) close() {
	if s.file != nil {
		_ = s.file.Close() // scratch data, in a directory that is about to go
		_ = os.Remove(s.file.Name())
	}
}

type writer struct {
	*Job
	deltas *spool
	out    *pack.Writer
}

// writeDeltaTree writes an entry and then the deltas that are based on it.
func (w *writer) writeDeltaTree(e *entry) error {
	e.offset = w.out.Offset()
	if err := w.write(e); err != nil {
		return err
	}
	for child := e.firstChild; child != nil; child = child.nextSibling {
		if err := w.writeDeltaTree(child); err != nil {
			return err
		}
	}
	return nil
}

func (w *writer) write(e *entry) error {
	switch {
	case e.reused || e.base == nil && e.storedWhole && (e.Spare || !e.undeflated()):
		return w.copyStored(e)
	case e.base != nil:
		deflated := make([]byte, e.found.deflated)
		if _, err := w.deltas.file.ReadAt(deflated, e.found.offset); err != nil {
			return err
		}
		return w.out.Add(pack.Entry{Kind: pack.OffsetDelta, Size: int64(e.found.size), BaseOffset: e.base.offset}, deflated)
	case e.size > pack.LargeObject:
		return w.out.AddStreaming(w.Objects, e.ID)
	}
	_, content, err := w.Objects.Read(e.ID)
	if err != nil {
		return err
	}
	return w.out.Add(pack.Entry{Kind: pack.Kind(e.kind), Size: e.size}, pack.Deflate(content, pack.Thorough))
}

// undeflated reports an entry that a push stored uncompressed, to save time.
func (e *entry) undeflated() bool {
	return e.size <= pack.SmallBase && e.size > minDeltaSize && e.storedSize > e.size
}

func (w *writer) copyStored(e *entry) error {
	layout, err := e.File.Layout()
	if err != nil {
		return err
	}
	header, err := e.File.EntryAt(layout.Offset(e.At))
	if err != nil {
		return err
	}
	deflated := e.File.Bytes(header.DataOffset, layout.Offset(e.At+1))
	if e.reused {
		header.Kind = pack.OffsetDelta
		header.BaseOffset = e.base.offset
	}
	return w.out.Add(header, deflated)
}
