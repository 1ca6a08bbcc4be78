package nostr

import "fmt"

// Verdict is the answer to an event, as its OK message gives it. Clients act on the message's prefix.
type Verdict struct {
	OK      bool
	Message string
}

// Accepted accepts an event, with no message.
var Accepted = Verdict{OK: true}

// Duplicate accepts an event that changes nothing.
func Duplicate(why string) Verdict { return Verdict{true, "duplicate: " + why} }

// Invalid refuses an event for what it says.
func Invalid(format string, args ...any) Verdict { return refuse("invalid: ", format, args) }

// Blocked refuses an event that the operator's policy, or its own author, has ruled out.
func Blocked(format string, args ...any) Verdict { return refuse("blocked: ", format, args) }

// Restricted refuses an event that this relay is not for.
func Restricted(format string, args ...any) Verdict { return refuse("restricted: ", format, args) }

func refuse(prefix, format string, args []any) Verdict {
	return Verdict{Message: prefix + fmt.Sprintf(format, args...)}
}
