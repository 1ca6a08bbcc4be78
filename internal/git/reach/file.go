package reach

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"runtime"

	"packd/internal/base/limits"
	"packd/internal/base/mapped"
	"packd/internal/git/object"
)

// An index file is a header, a base, and the records of its tail. Version 1 has no base.
const (
	fileSignature = "packd reach\n"
	fileVersion   = 2
)

var (
	// ErrNewerIndex reports a file that a later release wrote. It must be left as it is.
	ErrNewerIndex = errors.New("the reachability index was written by a newer packd")
	// ErrDamagedIndex reports a file that must be rebuilt.
	ErrDamagedIndex = errors.New("the reachability index is damaged")
)

func fileHeader(version uint32, format object.Format) []byte {
	return le.AppendUint32(le.AppendUint32([]byte(fileSignature), version), uint32(format.Size()))
}

// VersionSize is how many of a file's first bytes IsOldVersion needs.
const VersionSize = len(fileSignature) + 4

func versionOf(content []byte) uint32 {
	if len(content) < VersionSize || string(content[:len(fileSignature)]) != fileSignature {
		return 0
	}
	return le.Uint32(content[len(fileSignature):])
}

// IsOldVersion reports whether a file that begins so should be written again.
func IsOldVersion(start []byte) bool { return versionOf(start) < fileVersion }

// FileState describes an index file.
type FileState struct {
	Info    fs.FileInfo // as it was when opened; nil if there is no file
	Size    limits.Bytes
	Records int
	Old     bool // it is of an earlier version
}

// Open maps an index file, and reads its tail. Whatever the error, it returns an index of what is valid.
// The file stays mapped for as long as the index, or an extension of it, is in use.
func Open(path string, format object.Format) (index *Index, state FileState, err error) {
	index = NewIndex(format)
	file, info, err := mapped.Open(path)
	if err != nil {
		return index, state, err
	}
	defer func() {
		if data := index.base.data; data != nil {
			runtime.AddCleanup(data, (*mapped.Region).Release, &file)
		} else {
			file.Release()
		}
	}()
	defer mapped.Guard(mapped.Arm(), &err)
	state.Info = info
	state.Size = limits.Bytes(len(file.Data))
	version := versionOf(file.Data)
	if version > fileVersion {
		return index, state, fmt.Errorf("%w: its version is %d, and this one reads %d", ErrNewerIndex, version, fileVersion)
	}
	records, ok := bytes.CutPrefix(file.Data, fileHeader(max(version, 1), format))
	if !ok {
		return index, state, ErrDamagedIndex
	}
	state.Old = version < fileVersion
	if !state.Old {
		b, err := readBase(file.Data, format)
		if err != nil {
			return index, state, err
		}
		index.base = b
		records = file.Data[b.fileSize(format):]
	}
	index, state.Records, err = index.extendByRecords(records)
	return index, state, err
}

// readBase checks only the first block, which has the header.
func readBase(content []byte, format object.Format) (*base, error) {
	const maxCheckpoints = 64 // keeps the sizes from overflowing
	header := make([]baseHeader, 1)
	copy(bytesOf(header), content[min(headerEnd, len(content)):])
	b := &base{baseHeader: header[0], idSize: format.Size()}
	if b.checkpointCount > maxCheckpoints || b.fileSize(format) > len(content) {
		return nil, ErrDamagedIndex
	}
	b.layOut(newCheckedData(content, b.layOut(nil)))
	b.data.checkBlock(0)
	return b, nil
}
