//go:build !amd64 || purego

package sha1batch

// Available reports whether this processor can run a Digest.
func Available() bool { return false }

const unavailable = "sha1batch: not available on this processor"

func compress(*record, *byte, int)                    { panic(unavailable) }
func compressTwo(*record, *byte, *record, *byte, int) { panic(unavailable) }
func filter(*[vectorCount]blockSet, *record, int)     { panic(unavailable) }
func recompress(*[lanes]suspect) uint8                { panic(unavailable) }
