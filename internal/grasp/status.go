package grasp

import (
	"time"

	"packd/internal/nostr"
)

// The kinds of event that mean something to the server.
const (
	kindDeletion     nostr.Kind = 5
	kindVanish       nostr.Kind = 62
	kindPull         nostr.Kind = 1618
	kindPullUpdate   nostr.Kind = 1619
	kindServerList   nostr.Kind = 10317
	kindAnnouncement nostr.Kind = 30617
	kindState        nostr.Kind = 30618
)

func isPull(kind nostr.Kind) bool     { return kind == kindPull || kind == kindPullUpdate }
func isDeletion(kind nostr.Kind) bool { return kind == kindDeletion || kind == kindVanish }
func ofProject(kind nostr.Kind) bool  { return kind == kindAnnouncement || kind == kindState }

// The statuses of a stored event. Their numbers are stored.
const (
	served    nostr.Status = nostr.Served
	held      nostr.Status = 1 // waits for its Git data, in what GRASP calls purgatory
	dormant   nostr.Status = 2 // an announcement whose data never came; a state reactivates it
	withdrawn nostr.Status = 3 // its repository is offline
	former    nostr.Status = 4 // a replaced state, which returns if its successor is deleted
	lapsed    nostr.Status = 5 // a deletion request that is still enforced
)

var anyStatus = []nostr.Status{served, held, dormant, withdrawn, former, lapsed}

const (
	day = 24 * time.Hour

	holdTime       = 30 * time.Minute
	uploadTime     = 20 * time.Minute // how long a pushed pull-request ref waits for its event
	dormantTime    = day
	retention      = 90 * day // of offline repositories, withdrawn events and former states
	unusedDeletion = 30 * day // how long a request is served that has deleted nothing
	usedDeletion   = 270 * day
	lapsedTime     = 180 * day
)

var statusLifetime = map[nostr.Status]time.Duration{
	held: holdTime, dormant: dormantTime, withdrawn: retention, former: retention, lapsed: lapsedTime,
}

// Clients recognise this text.
var heldVerdict = nostr.Verdict{OK: true, Message: "purgatory: won't be served until git data arrives"}

func (s *Service) unixNow() nostr.Time { return nostr.Time(s.Now().Unix()) }

// deadline is the time d from now.
func (s *Service) deadline(d time.Duration) nostr.Time { return nostr.Time(s.Now().Add(d).Unix()) }

// placement pairs a status with the time at which it expires, counted from now.
func (s *Service) placement(status nostr.Status) nostr.Placement {
	if status == served {
		return nostr.Placement{Status: served, Expires: nostr.Never}
	}
	return nostr.Placement{Status: status, Expires: s.deadline(statusLifetime[status])}
}
