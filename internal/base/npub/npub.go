// Package npub spells Nostr public keys the way people exchange them (NIP-19).
package npub

import (
	"errors"
	"fmt"
	"strings"

	"github.com/btcsuite/btcd/btcutil/bech32"
)

// Encode writes a key.
func Encode(key [32]byte) string {
	text, _ := bech32.EncodeFromBase256("npub", key[:]) // any bytes can be encoded
	return text
}

// Decode reads a key in its one canonical spelling.
func Decode(text string) (key [32]byte, err error) {
	if _, data, err := bech32.DecodeToBase256(text); err == nil && len(data) == len(key) && Encode([32]byte(data)) == text {
		return [32]byte(data), nil
	}
	if strings.HasPrefix(strings.ToLower(text), "nsec1") {
		return key, errors.New("an nsec is a secret key; give the npub that goes with it")
	}
	return key, fmt.Errorf("%.80q is not an npub", text)
}
