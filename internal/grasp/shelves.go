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

// The shelves. Their numbers are stored.
const (
	served    nostr.Shelf = nostr.Served
	held      nostr.Shelf = 1 // waits for its Git data, in what GRASP calls purgatory
	dormant   nostr.Shelf = 2 // an announcement whose data never came; a state revives it
	withdrawn nostr.Shelf = 3 // its repository is offline
	former    nostr.Shelf = 4 // a replaced state, which returns if its successor is deleted
	lapsed    nostr.Shelf = 5 // a deletion request that is still enforced
)

var anyShelf = []nostr.Shelf{served, held, dormant, withdrawn, former, lapsed}

const (
	day = 24 * time.Hour

	holdTime       = 30 * time.Minute
	uploadTime     = 20 * time.Minute // for a pushed pull-request ref to meet its event
	dormantTime    = day
	retention      = 90 * day // of offline repositories, withdrawn events and former states
	unusedDeletion = 30 * day // how long a request is served that has deleted nothing
	usedDeletion   = 270 * day
	lapsedTime     = 180 * day
)

var shelfLife = map[nostr.Shelf]time.Duration{
	held: holdTime, dormant: dormantTime, withdrawn: retention, former: retention, lapsed: lapsedTime,
}

// Clients recognise this text.
var heldVerdict = nostr.Verdict{OK: true, Message: "purgatory: won't be served until git data arrives"}

func (s *Service) in(d time.Duration) nostr.Time { return nostr.Time(s.Now().Add(d).Unix()) }

// place is the shelf, for as long as events stay on it.
func (s *Service) place(shelf nostr.Shelf) nostr.Place {
	if shelf == served {
		return nostr.Place{Shelf: served, Expires: nostr.Never}
	}
	return nostr.Place{Shelf: shelf, Expires: s.in(shelfLife[shelf])}
}
