// Package nostrtest is a Nostr client for tests: keys that sign, and a connection to a relay.
package nostrtest

import (
	"crypto/sha256"
	"encoding/hex"

	"github.com/btcsuite/btcd/btcec/v2"
	"github.com/btcsuite/btcd/btcec/v2/schnorr"

	"packd/internal/nostr"
)

// Key is a key pair.
type Key struct {
	nostr.PubKey
	secret *btcec.PrivateKey
}

// NewKey derives a key from a name, so that a test has the same keys on every run.
func NewKey(name string) Key {
	seed := sha256.Sum256([]byte(name))
	secret, public := btcec.PrivKeyFromBytes(seed[:])
	return Key{nostr.PubKey(schnorr.SerializePubKey(public)), secret}
}

// Secret is the secret key in hexadecimal, for other clients.
func (k Key) Secret() string { return hex.EncodeToString(k.secret.Serialize()) }

// Sign makes an event.
func (k Key) Sign(kind nostr.Kind, at nostr.Time, content string, tags ...nostr.Tag) *nostr.Event {
	e := &nostr.Event{PubKey: k.PubKey, CreatedAt: at, Kind: kind, Tags: append([]nostr.Tag{}, tags...), Content: content}
	e.ID = e.Hash()
	e.Sig = k.SignID(e.ID)
	return e
}

// SignID signs any id.
func (k Key) SignID(id nostr.ID) nostr.Signature {
	sig, err := schnorr.Sign(k.secret, id[:], schnorr.FastSign())
	if err != nil {
		panic(err) // only for a key of zero
	}
	return nostr.Signature(sig.Serialize())
}
