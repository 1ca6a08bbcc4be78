//go:build !purego

package sha1batch

import "github.com/klauspost/cpuid/v2"

//go:generate go run ./gen

// Available reports whether this processor can run a Digest.
func Available() bool { return cpuid.CPU.Supports(cpuid.SHA, cpuid.AVX2) }

// compress fills a record for each of one or more blocks, and the state of the record after those.
// It starts from the state of the first.
//
//go:noescape
func compress(records *record, data *byte, blocks int)

// compressTwo is compress for two messages. Each SHA instruction waits for the one before it in its
// message, so two take little longer than one.
//
//go:noescape
func compressTwo(records *record, data *byte, otherRecords *record, otherData *byte, blocks int)

// filter finds the blocks that meet each vector's conditions. It reads records in whole groups of 32,
// and what it says of those beyond blocks means nothing.
//
//go:noescape
func filter(met *[vectorCount]blockSet, records *record, blocks int)

// recompress returns a bit for each suspect whose partner block leads to the same state.
//
//go:noescape
func recompress(suspects *[lanes]suspect) (collided uint8)
