package reach

import "bytes"

// PathKey is a digest of a path. Sorting by it gathers the versions of one file, then files of one
// name, then files of one extension: the order in which deltas are best looked for.
// The root's key is zero.
type PathKey uint64

func (dir PathKey) child(name []byte) PathKey {
	const partBits = 26
	var extension []byte
	if dot := bytes.LastIndexByte(name, '.'); dot >= 0 {
		extension = name[dot:]
	}
	mixedDir := (uint64(dir) ^ uint64(dir)>>32) * 0x9e3779b97f4a7c15
	return PathKey(digest(extension)>>(2*partBits)<<(2*partBits) | digest(name)>>(64-partBits)<<partBits | mixedDir>>(64-partBits))
}

// digest is FNV-1a, mixed once more so that its high bits depend on the last bytes too.
func digest(text []byte) uint64 {
	sum := uint64(0xcbf29ce484222325)
	for _, b := range text {
		sum = (sum ^ uint64(b)) * 0x100000001b3
	}
	return sum * 0x9e3779b97f4a7c15
}
