package nostr

import (
	"fmt"
	"strconv"
	"strings"
)

// Address names whichever version of a replaceable event is the latest.
type Address struct {
	Kind       Kind
	PubKey     PubKey
	Identifier string // the d tag; empty unless the kind is addressable
}

// ParseAddress reads "kind:pubkey:identifier". The identifier may hold colons.
func ParseAddress(text string) (Address, error) {
	parts := strings.SplitN(text, ":", 3)
	if len(parts) == 3 {
		kind, kindErr := strconv.ParseUint(parts[0], 10, 16)
		key, keyErr := ParsePubKey(parts[1])
		address := Address{Kind(kind), key, parts[2]}
		// Tags are matched as text, so only one spelling of an address counts.
		if kindErr == nil && keyErr == nil && address.Kind.Replaceable() && address.String() == text {
			return address, nil
		}
	}
	return Address{}, fmt.Errorf("%.80q is not the address of a replaceable event", text)
}

func (a Address) String() string {
	return strconv.Itoa(int(a.Kind)) + ":" + a.PubKey.String() + ":" + a.Identifier
}

// Address is where the event lives, if its kind is replaceable.
func (e *Event) Address() (Address, bool) {
	address := Address{Kind: e.Kind, PubKey: e.PubKey}
	if e.Kind.Addressable() {
		address.Identifier = e.Value("d")
	}
	return address, e.Kind.Replaceable()
}
