package gate

import (
	"time"

	"packd/internal/git/object"
	"packd/internal/git/signature"
)

// Certificate is the signed statement that comes with git push --signed. The push code only
// reports on it; gates decide.
type Certificate struct {
	Raw    []byte    // statement and signature, as received
	ID     object.ID // of Raw as a blob, which is stored with a push that lands
	Pusher string    // the header lines, as the client wrote them
	Pushee string

	// Result is the verdict on the signature. The server knows only the pusher's registered keys.
	signature.Result

	Nonce       string // the one that the server issued; empty if it issues none
	NonceStatus NonceStatus
	NonceSlop   time.Duration // the nonce's age, if it came from an earlier request
}

// Valid reports whether the signature is good and was made for this push. It is false for nil.
func (c *Certificate) Valid() bool {
	return c != nil && c.Result.Valid() && c.NonceStatus == NonceOK
}

// NonceStatus says whether a certificate repeats the server's nonce, in the words of githooks(5).
type NonceStatus string

// The statuses of a nonce.
const (
	NonceOK          NonceStatus = "OK"
	NonceBad         NonceStatus = "BAD"
	NonceMissing     NonceStatus = "MISSING"
	NonceSlop        NonceStatus = "SLOP" // ours, but too old
	NonceUnsolicited NonceStatus = "UNSOLICITED"
)
