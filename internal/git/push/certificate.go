package push

import (
	"bytes"
	"cmp"
	"context"
	"crypto/hmac"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"packd/internal/git/gate"
	"packd/internal/git/object"
	"packd/internal/git/signature"
)

// certificate is a push certificate, in slices of its text.
type certificate struct {
	raw       []byte
	payload   []byte // header, empty line and commands
	header    []byte
	commands  []byte
	signature []byte
}

func parseCertificate(text []byte) (*certificate, error) {
	c := &certificate{raw: text}
	c.payload, c.signature = signature.Split(text)
	var ok bool
	if c.header, c.commands, ok = bytes.Cut(c.payload, []byte("\n\n")); !ok || bytes.IndexByte(text, 0) >= 0 {
		return nil, errors.New("protocol error: malformed push certificate")
	}
	return c, nil
}

// values returns up to limit values of a header.
func (c *certificate) values(key string, limit int) []string {
	var values []string
	prefix := []byte(key + " ")
	for line := range bytes.SplitSeq(c.header, []byte("\n")) {
		if value, ok := bytes.CutPrefix(line, prefix); ok && len(values) < limit {
			values = append(values, string(value))
		}
	}
	return values
}

func (c *certificate) value(key string) string { return strings.Join(c.values(key, 1), "") }

// checkCertificate verifies a certificate and records the result for the gate. issued is the time of the expected nonce.
func (a *attempt) checkCertificate(ctx context.Context, c *certificate, issued time.Time) {
	id, err := a.view.Format().NewHasher().Sum(object.TypeBlob, c.raw)
	if err != nil {
		a.refusePending(a.explain(inStep("hash the push certificate", err)))
		return
	}
	verdict := &gate.Certificate{Raw: c.raw, ID: id, Pusher: c.value("pusher"), Pushee: c.value("pushee")}
	keys := &signature.Keyring{}
	if a.opts.Keys != nil {
		if keys, err = a.opts.Keys(ctx); err != nil {
			a.refusePending(a.explain(a.fromGate("load the pusher's signing keys", err)))
			return
		}
	}
	verdict.Result = keys.Verify(c.payload, c.signature)
	a.checkNonce(verdict, c.value("nonce"), issued)
	a.Certificate = verdict

	if !slices.Equal(c.values("push-option", len(a.Options)+1), a.Options) {
		a.refusePending(gate.Refusal{
			Reason: "inconsistent push options",
			Advice: "The push options differ from those that were signed. Sign and push again.",
		})
	}
}

// nonce is computed as Git does, so that the standard-input command can answer Git's advertisements.
// The server uses one hash for all, since it issues nonces before a new repository has a format.
func (s *service) nonce(issued int64) string {
	if s.nonceSeed == "" {
		return ""
	}
	path := cmp.Or(s.opts.NoncePath, string(s.opts.Caller.Repo))
	format := object.SHA256
	if s.opts.GitDefaults {
		format = s.view.Format()
	}
	mac := hmac.New(format.NewChecksum, fmt.Appendf(nil, "%s:%d", path, issued))
	mac.Write([]byte(s.nonceSeed))
	return fmt.Sprintf("%d-%x", issued, mac.Sum(nil))
}

func (s *service) checkNonce(c *gate.Certificate, given string, issued time.Time) {
	c.Nonce = s.nonce(issued.Unix())
	stampText, _, _ := strings.Cut(given, "-")
	stamp, err := strconv.ParseInt(stampText, 10, 64)
	switch {
	case given == "":
		c.NonceStatus = gate.NonceMissing
	case c.Nonce == "":
		c.NonceStatus = gate.NonceUnsolicited
	case err != nil || !hmac.Equal([]byte(given), []byte(s.nonce(stamp))):
		c.NonceStatus = gate.NonceBad
	case stamp == issued.Unix():
		c.NonceStatus = gate.NonceOK
	case !s.opts.Stateless && !s.opts.Advertised:
		c.NonceStatus = gate.NonceBad // ours, but from another connection
	default:
		c.NonceStatus, c.NonceSlop = gate.NonceSlop, time.Duration(issued.Unix()-stamp)*time.Second
		if c.NonceSlop.Abs() <= s.nonceSlop {
			c.NonceStatus, c.Nonce = gate.NonceOK, given
		}
	}
}
