// Package signature verifies the SSH and OpenPGP signatures of commits and push certificates,
// in process, with the verdicts that Git reports.
package signature

import (
	"bytes"

	"packd/internal/git/object"
)

// Status is one of the letters of git log's %G? format.
type Status byte

// The verdicts on a signature.
const (
	Good       Status = 'G'
	Bad        Status = 'B'
	Untrusted  Status = 'U' // a correct SSH signature by a key that the keyring lacks
	Unchecked  Status = 'E' // an OpenPGP key that the keyring lacks, or a kind that is not supported
	Expired    Status = 'X'
	ExpiredKey Status = 'Y'
	RevokedKey Status = 'R'
	Unsigned   Status = 'N'
)

func (s Status) String() string { return string(rune(s)) }

// Result is the verdict on one signature.
type Result struct {
	Status Status
	Signer string // the OpenPGP key's user id, or the SSH key's owner
	Key    string // an OpenPGP key id of 16 digits, or an SSH fingerprint
	Owner  string // as given to [Keyring.Add]
}

// Valid reports whether a key of the keyring made the signature, and may be trusted now.
func (r Result) Valid() bool { return r.Status == Good }

// HookStatus is the value of GIT_PUSH_CERT_STATUS, which does not tell Untrusted from Good.
func (r Result) HookStatus() Status {
	if r.Status == Untrusted {
		return Good
	}
	return r.Status
}

const (
	sshArmor        = "-----BEGIN SSH SIGNATURE-----"
	pgpArmor        = "-----BEGIN PGP SIGNATURE-----"
	pgpMessageArmor = "-----BEGIN PGP MESSAGE-----"
	x509Armor       = "-----BEGIN SIGNED MESSAGE-----"
)

func begins(data []byte, prefixes ...string) bool {
	for _, prefix := range prefixes {
		if bytes.HasPrefix(data, []byte(prefix)) {
			return true
		}
	}
	return false
}

// Verify checks an armored signature of payload.
func (k *Keyring) Verify(payload, signature []byte) Result {
	switch {
	case len(signature) == 0:
		return Result{Status: Unsigned}
	case begins(signature, sshArmor):
		return k.verifySSH(payload, signature)
	case begins(signature, pgpArmor, pgpMessageArmor):
		return k.verifyPGP(payload, signature)
	}
	return Result{Status: Unchecked}
}

// Split divides a push certificate or a tag into the signed text and the signature that ends it.
func Split(data []byte) (payload, signature []byte) {
	start, at := len(data), 0
	for line := range bytes.Lines(data) {
		if begins(line, sshArmor, pgpArmor, pgpMessageArmor, x509Armor) {
			start = at
		}
		at += len(line)
	}
	return data[:start], data[start:]
}

// SplitCommit divides a commit into the signed text and the signature in its header.
func SplitCommit(format object.Format, commit []byte) (payload, signature []byte) {
	header := "gpgsig "
	if format == object.SHA256 {
		header = "gpgsig-sha256 "
	}
	payload = make([]byte, 0, len(commit))
	var ours, others bool // inside the signature for this object format, or one for another
	at := 0
	for line := range bytes.Lines(commit) {
		if line[0] == '\n' {
			return append(payload, commit[at:]...), signature
		}
		at += len(line)
		indent := 1
		if line[0] != ' ' {
			ours, others = begins(line, header), begins(line, "gpgsig")
			indent = len(header)
		}
		if ours {
			signature = append(signature, line[indent:]...)
		} else if !others {
			payload = append(payload, line...)
		}
	}
	return payload, signature
}
