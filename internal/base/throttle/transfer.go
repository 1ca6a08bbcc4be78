package throttle

import (
	"sync"
	"time"
)

// transferGrace lets a job keep its slot and turn through a read or write that ends at once.
// Otherwise a fast client would go to the back of the queue for every block.
const transferGrace = time.Millisecond

// transferState is a job's reads from and writes to its client. The scheduler's lock guards it.
type transferState struct {
	transfers     int // that are going on
	transferBegan time.Time
	transferTime  time.Duration // of those that have ended
	slowClient    bool          // the last one outlasted the grace
	graceTimer    *time.Timer
	cutOff        error // why the job was cut off
	cutOffAt      time.Time
	interrupted   bool // the transfers that are going on fail with cutOff
}

// interrupts end a job's transfers. They have a lock of their own, since they may block.
type interrupts struct {
	mu     sync.Mutex
	active map[*func(time.Time) error]struct{}
}

// Transfer runs a read from the job's client, or a write to it, and holds no slot or turn while that
// blocks. If the job is cut off, setDeadline is called with a time that has passed.
// The error is the job's own: it was cut off, or its context ended while it waited to go on.
func (j *Job) Transfer(setDeadline func(time.Time) error, transfer func()) error {
	if j == nil {
		transfer()
		return nil
	}
	j.interrupts.add(&setDeadline)
	j.beginTransfer()
	transfer()
	j.interrupts.remove(&setDeadline)
	mustResume, err := j.endTransfer()
	if err != nil || !mustResume {
		return err
	}
	return j.resume(j.ctx)
}

func (j *Job) beginTransfer() {
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	j.transfers++
	if j.transfers > 1 {
		return
	}
	j.transferBegan = time.Now()
	switch {
	case j.held[slots]+j.held[turns] == 0:
	case j.slowClient:
		j.pause()
	case j.graceTimer == nil:
		j.graceTimer = time.AfterFunc(transferGrace, j.pauseIfBlocked)
	default:
		j.graceTimer.Reset(transferGrace)
	}
}

func (j *Job) pauseIfBlocked() {
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	if j.transfers > 0 {
		j.pause()
	}
}

func (j *Job) endTransfer() (mustResume bool, err error) {
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	j.transfers--
	if j.interrupted {
		err = j.cutOff
	}
	if j.transfers > 0 {
		return false, err
	}
	j.interrupted = false // so that the client can be told why
	if j.graceTimer != nil {
		j.graceTimer.Stop()
	}
	now := time.Now()
	spent := now.Sub(j.transferBegan)
	j.transferTime += spent
	j.slowClient = spent > transferGrace
	if j.admitted && j.client != nil && !j.client.anonymous() {
		j.s.lastUser = now
	}
	works := !j.ended && j.blocked == 0
	return works && (j.paced.Load() || j.expensive > 0 && j.held[slots] == 0), err
}

func (j *Job) timeInTransfers(now time.Time) time.Duration {
	if j.transfers == 0 {
		return j.transferTime
	}
	return j.transferTime + now.Sub(j.transferBegan)
}

func (j *Job) interrupt() {
	j.interrupts.mu.Lock()
	defer j.interrupts.mu.Unlock()
	for setDeadline := range j.interrupts.active {
		_ = (*setDeadline)(time.Unix(1, 0)) // without deadlines, the job ends with its next transfer
	}
}

func (i *interrupts) add(setDeadline *func(time.Time) error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.active == nil {
		i.active = map[*func(time.Time) error]struct{}{}
	}
	i.active[setDeadline] = struct{}{}
}

func (i *interrupts) remove(setDeadline *func(time.Time) error) {
	i.mu.Lock()
	defer i.mu.Unlock()
	delete(i.active, setDeadline)
}

// CutOff returns why the job was cut off, or nil.
func (j *Job) CutOff() error {
	if j == nil {
		return nil
	}
	j.s.mu.Lock()
	defer j.s.mu.Unlock()
	return j.cutOff
}
