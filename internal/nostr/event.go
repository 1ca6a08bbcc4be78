// Package nostr is a Nostr relay (NIP-01): events, filters, their store in SQL, and subscriptions
// over WebSocket. It knows nothing of Git, and leaves it to its caller which events to take.
package nostr

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"iter"
	"math"

	"github.com/btcsuite/btcd/btcec/v2/schnorr"
)

// Kind says what an event means.
type Kind uint16

// Ephemeral reports whether events of this kind are passed on without being stored.
func (k Kind) Ephemeral() bool { return k >= 20000 && k < 30000 }

// Addressable reports whether an author has one event of this kind for each identifier.
func (k Kind) Addressable() bool { return k >= 30000 && k < 40000 }

// Replaceable reports whether a newer event of this kind supersedes the one at the same address.
func (k Kind) Replaceable() bool {
	return k == 0 || k == 3 || k >= 10000 && k < 20000 || k.Addressable()
}

// Time is a number of seconds since 1970.
type Time int64

// Tag is a name followed by values.
type Tag []string

// Name is the tag's first element.
func (t Tag) Name() string { return t.at(0) }

// Value is the tag's first value, or empty.
func (t Tag) Value() string { return t.at(1) }

func (t Tag) at(i int) string {
	if i < len(t) {
		return t[i]
	}
	return ""
}

// Event is a signed message. Events are shared, so nothing may change one once it is signed.
type Event struct {
	ID        ID
	PubKey    PubKey
	CreatedAt Time
	Kind      Kind
	Tags      []Tag
	Content   string
	Sig       Signature
}

// ParseEvent reads an event's JSON. It checks the form, and leaves the rest to Verify.
func ParseEvent(data []byte) (*Event, error) {
	var wire struct {
		ID        *ID        `json:"id"`
		PubKey    *PubKey    `json:"pubkey"`
		CreatedAt *Time      `json:"created_at"`
		Kind      *Kind      `json:"kind"`
		Tags      []Tag      `json:"tags"`
		Content   *string    `json:"content"`
		Sig       *Signature `json:"sig"`
	}
	if err := json.Unmarshal(data, &wire); err != nil {
		return nil, plainJSONError(err, "an event")
	}
	if wire.ID == nil || wire.PubKey == nil || wire.CreatedAt == nil || wire.Kind == nil ||
		wire.Tags == nil || wire.Content == nil || wire.Sig == nil {
		return nil, errors.New("an event needs id, pubkey, created_at, kind, tags, content and sig")
	}
	if *wire.CreatedAt < 0 || *wire.CreatedAt == math.MaxInt64 {
		return nil, errors.New("created_at is out of range")
	}
	return &Event{*wire.ID, *wire.PubKey, *wire.CreatedAt, *wire.Kind, wire.Tags, *wire.Content, *wire.Sig}, nil
}

// plainJSONError keeps the names of Go types out of what a client is told.
func plainJSONError(err error, what string) error {
	mismatch, ok := errors.AsType[*json.UnmarshalTypeError](err)
	if !ok {
		return err
	}
	return fmt.Errorf("%s cannot be a JSON %.40s", cmp.Or(mismatch.Field, what), mismatch.Value)
}

// Hash computes the id that NIP-01 gives the event.
func (e *Event) Hash() ID { return sha256.Sum256(e.appendSigned(nil, rawControls)) }

// Verify checks the id and the signature.
func (e *Event) Verify() error {
	// NIP-01 leaves rare control characters as they are, but most clients' JSON encoders escape them.
	if e.ID != e.Hash() && e.ID != sha256.Sum256(e.appendSigned(nil, escapedControls)) {
		return errors.New("the id is not the hash of the event")
	}
	key, err := schnorr.ParsePubKey(e.PubKey[:])
	if err != nil {
		return errors.New("the pubkey is not a point of the curve")
	}
	if sig, err := schnorr.ParseSignature(e.Sig[:]); err != nil || !sig.Verify(e.ID[:], key) {
		return errors.New("the signature does not match")
	}
	return nil
}

// Named yields the tags of one name that have a value.
func (e *Event) Named(name string) iter.Seq[Tag] {
	return func(yield func(Tag) bool) {
		for _, tag := range e.Tags {
			if len(tag) > 1 && tag[0] == name && !yield(tag) {
				return
			}
		}
	}
}

// Value is the first value of the first tag of that name, or empty.
func (e *Event) Value(name string) string {
	for tag := range e.Named(name) {
		return tag.Value()
	}
	return ""
}

// Values gathers every value of every tag of that name.
func (e *Event) Values(name string) []string {
	var values []string
	for tag := range e.Named(name) {
		values = append(values, tag[1:]...)
	}
	return values
}

// Rank is an event's sort key. The one order decides which version replaces
// which, which state wins, and how results are listed.
type Rank struct {
	CreatedAt Time
	ID        ID
}

// Compare puts the later event first and, on a tie, the lower id.
func (r Rank) Compare(other Rank) int {
	return cmp.Or(cmp.Compare(other.CreatedAt, r.CreatedAt), r.ID.Compare(other.ID))
}

// Rank is the event's place in the order.
func (e *Event) Rank() Rank { return Rank{e.CreatedAt, e.ID} }

// Supersedes reports whether e ranks before other: it is later, or as late and has the lower id.
func (e *Event) Supersedes(other *Event) bool { return e.Rank().Compare(other.Rank()) < 0 }
