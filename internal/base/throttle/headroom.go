package throttle

import "time"

// Jobs reserve as they go, so together they could fill a pool and all need more. The last part of a pool is
// therefore for one job at a time, the leader, which can finish with it. The anonymous have a leader of their own.

// headroom is the part that only the leader may take, of a pool and of its anonymous half.
func (p *pool) headroom() int64 { return p.size / 8 }

func (p *pool) leaderOf(owner *client) **Job {
	if owner.anonymous() {
		return &p.anonymousLeader
	}
	return &p.userLeader
}

// offerLead makes a job the leader, unless the present one is at work or in a queue.
func (p *pool) offerLead(j *Job, now time.Time) {
	leader := p.leaderOf(j.client)
	if *leader == nil || !(*leader).canLead(now) {
		*leader = j
	}
}

func (j *Job) canLead(now time.Time) bool {
	waitsForClient := j.transfers > 0 && now.Sub(j.transferBegan) > startTransfers
	idle := j.blocked > j.queued
	return !j.ended && !waitsForClient && !idle
}
