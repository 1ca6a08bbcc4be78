package maintain

import (
	"os"
	"time"
)

// These are for a cluster, which runs maintenance on a copy of the repository.

// MergeOverdue reports whether a quick run may find work in a repository of so many packs.
func MergeOverdue(packs int) bool { return packs > maxPacks }

// NoteFullRun tells the Scheduler that a repository has had its full run.
func NoteFullRun(objectDir string) {
	now := time.Now()
	_ = os.Chtimes(lockDir(objectDir), now, now) // at worst, the next one comes sooner
}
