package durable

import "sync"

// DirSyncs lets all callers that arrive while a directory is being synced share its next fsync. The zero value is ready.
type DirSyncs struct {
	mu     sync.Mutex
	queues map[string]*syncQueue
}

// syncQueue is the sync of one directory that is running, and the one that will follow it.
type syncQueue struct {
	running sync.Mutex
	next    func() error
	users   int
}

// Sync makes durable the entries that the directory had when it was called.
func (d *DirSyncs) Sync(fsys FS, dir string) error {
	d.mu.Lock()
	queue := d.queues[dir]
	if queue == nil {
		if d.queues == nil {
			d.queues = map[string]*syncQueue{}
		}
		queue = &syncQueue{}
		d.queues[dir] = queue
	}
	if queue.next == nil {
		queue.next = sync.OnceValue(func() error {
			queue.running.Lock()
			defer queue.running.Unlock()
			d.mu.Lock()
			queue.next = nil
			d.mu.Unlock()
			return fsys.SyncDir(dir)
		})
	}
	shared := queue.next
	queue.users++
	d.mu.Unlock()

	err := shared()

	d.mu.Lock()
	defer d.mu.Unlock()
	queue.users--
	if queue.users == 0 {
		delete(d.queues, dir)
	}
	return err
}
