package nostr

import (
	"time"

	"packd/internal/base/limits"
)

// Limits bounds what one connection may ask of the relay. All are positive.
type Limits struct {
	EventSize     limits.Bytes
	MessageSize   limits.Bytes
	Backlog       limits.Bytes // of live events that a reader has not taken; it is dropped beyond this
	Results       int          // stored events for one filter
	Subscriptions int
	SearchTime    time.Duration // for one filter

	EventsPerMinute, QueriesPerMinute, MessagesPerMinute int
}

const (
	maxFilters          = 20
	maxSubscriptionName = 64
	maxTags             = 20_000                     // a state has one for each ref
	maxFilterValues     = 20_000                     // each is a parameter of one SQL statement
	maxConnectionValues = 200_000                    // in all of a connection's open subscriptions
	maxMessageValues    = maxConnectionValues + 1000 // with room for the filters' own keys

	messageCopies = 3   // of a message's text, while it is decoded
	valueMemory   = 96  // of a value in it
	termMemory    = 384 // of a value of an open subscription, with its entry in the feed
	filterValues  = 4   // what a filter costs beside its values, as a number of those
	matchMemory   = 192 // of a stored event that a query has found

	// querySearchTimes bounds all searches of a REQ and the waits for them, as a multiple of SearchTime.
	querySearchTimes = 5
	// watchAfter is how long a REQ searches before the connection watches for a hang-up.
	watchAfter = 100 * time.Millisecond

	// maxClockSkew keeps an event with a future date from replacing all later ones.
	maxClockSkew = time.Hour
	closeTimeout = time.Second // for a close frame and its answer
	writeTimeout = 30 * time.Second
	pingInterval = 45 * time.Second // proxies close sockets that are silent for a minute
)

// Limitation is the part of a relay's NIP-11 document that states its limits.
type Limitation struct {
	MaxMessageLength    limits.Bytes `json:"max_message_length"`
	MaxContentLength    limits.Bytes `json:"max_content_length"`
	MaxEventTags        int          `json:"max_event_tags"`
	MaxSubscriptions    int          `json:"max_subscriptions"`
	MaxFilters          int          `json:"max_filters"`
	MaxLimit            int          `json:"max_limit"`
	DefaultLimit        int          `json:"default_limit"`
	MaxSubIDLength      int          `json:"max_subid_length"`
	CreatedAtUpperLimit int          `json:"created_at_upper_limit"`
	AuthRequired        bool         `json:"auth_required"`
	PaymentRequired     bool         `json:"payment_required"`
	RestrictedWrites    bool         `json:"restricted_writes"`
}

// Limitation states the limits.
func (l Limits) Limitation() Limitation {
	return Limitation{
		MaxMessageLength:    l.MessageSize,
		MaxContentLength:    l.EventSize,
		MaxEventTags:        maxTags,
		MaxSubscriptions:    l.Subscriptions,
		MaxFilters:          maxFilters,
		MaxLimit:            l.Results,
		DefaultLimit:        l.Results,
		MaxSubIDLength:      maxSubscriptionName,
		CreatedAtUpperLimit: int(maxClockSkew.Seconds()),
		RestrictedWrites:    true,
	}
}
