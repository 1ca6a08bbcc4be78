package pack

import (
	"bytes"
	"encoding/binary"
	"os"
	"time"

	"packd/internal/git/object"
)

// A cruft pack holds unreachable objects. Its .mtimes file gives each one's age, in the order of ids.
func mtimesHeader(format object.Format) []byte {
	hashID := uint32(1)
	if format == object.SHA256 {
		hashID = 2
	}
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32([]byte("MTME"), 1), hashID)
}

// EncodeMtimes returns the .mtimes file that makes this a cruft pack.
func (f *File) EncodeMtimes(modified func(object.ID) time.Time) []byte {
	data := mtimesHeader(f.idx.format)
	for row := range f.Count() {
		data = binary.BigEndian.AppendUint32(data, uint32(modified(f.ID(row)).Unix()))
	}
	data = append(data, f.idx.packChecksum...)
	sum := f.idx.format.NewChecksum()
	sum.Write(data)
	return sum.Sum(data)
}

// ReadMtimes returns the times of a cruft pack's objects, by row.
func (f *File) ReadMtimes() ([]time.Time, error) {
	data, err := os.ReadFile(f.stem + ".mtimes")
	if err != nil {
		return nil, err
	}
	format := f.idx.format
	table, ok := bytes.CutPrefix(data, mtimesHeader(format))
	ok = ok && len(table) == 4*f.Count()+2*format.Size()
	if ok {
		sum := format.NewChecksum()
		end := len(data) - format.Size()
		sum.Write(data[:end])
		ok = bytes.Equal(sum.Sum(nil), data[end:])
	}
	if !ok {
		return nil, f.wrap(corrupt("its .mtimes file is damaged"))
	}
	times := make([]time.Time, f.Count())
	for row := range times {
		times[row] = time.Unix(int64(binary.BigEndian.Uint32(table[4*row:])), 0)
	}
	return times, nil
}
