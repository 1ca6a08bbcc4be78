package signature

import (
	"bytes"
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/hiddeco/sshsig"
	"golang.org/x/crypto/ssh"
)

// namespace keeps a signature made for another purpose from counting here.
const namespace = "git"

func (k *Keyring) verifySSH(payload, armored []byte) Result {
	sig, err := sshsig.Unarmor(armored)
	if err != nil || sshsig.Verify(bytes.NewReader(payload), sig, sig.PublicKey, sig.HashAlgorithm, namespace) != nil {
		return Result{Status: Bad}
	}
	result := Result{Status: Untrusted, Key: ssh.FingerprintSHA256(sig.PublicKey)}
	if owner, ok := k.ssh[string(sig.PublicKey.Marshal())]; ok {
		result.Status, result.Signer, result.Owner = Good, owner, owner
	}
	return result
}

func (k *Keyring) addSSH(owner string, key ssh.PublicKey) {
	if k.ssh == nil {
		k.ssh = map[string]string{}
	}
	if _, ok := k.ssh[string(key.Marshal())]; !ok {
		k.ssh[string(key.Marshal())] = owner
	}
}

// eachKeyLine calls add for the lines that are neither blank nor comments. It goes on past a bad
// line, as OpenSSH does, and returns the first error.
func eachKeyLine(data []byte, add func(line string) error) (first error) {
	for number, line := range strings.Split(string(data), "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' {
			continue
		}
		if err := add(line); err != nil && first == nil {
			first = fmt.Errorf("line %d: %w", number+1, err)
		}
	}
	return first
}

func (k *Keyring) addAuthorizedKeys(owner string, data []byte) error {
	return eachKeyLine(data, func(line string) error {
		key, _, _, _, err := ssh.ParseAuthorizedKey([]byte(line))
		if err == nil {
			k.addSSH(owner, key)
		}
		return err
	})
}

// AddAllowedSigners takes a file in the format of ssh-keygen(1)'s allowed signers. The owner of a key
// is its first principal. Keys that may not sign for Git at this time are left out, and so are
// certificate authorities.
func (k *Keyring) AddAllowedSigners(data []byte) error {
	return eachKeyLine(data, func(line string) error {
		principals, rest := cutPrincipals(line)
		key, _, options, _, err := ssh.ParseAuthorizedKey([]byte(rest))
		if err != nil {
			return err
		}
		for _, option := range options {
			if allowed, err := allows(option, time.Now()); !allowed {
				return err
			}
		}
		owner, _, _ := strings.Cut(principals, ",")
		k.addSSH(owner, key)
		return nil
	})
}

func cutPrincipals(line string) (principals, rest string) {
	if quoted, ok := strings.CutPrefix(line, `"`); ok {
		principals, rest, _ = strings.Cut(quoted, `"`)
		return principals, rest
	}
	at := max(strings.IndexAny(line, " \t"), 0)
	return line[:at], line[at:]
}

func allows(option string, now time.Time) (bool, error) {
	name, value, _ := strings.Cut(option, "=")
	value = strings.Trim(value, `"`)
	switch strings.ToLower(name) {
	case "cert-authority":
		return false, nil
	case "namespaces":
		return listsNamespace(value), nil
	case "valid-after":
		when, err := parseSignerTime(value)
		return err == nil && !now.Before(when), err
	case "valid-before":
		when, err := parseSignerTime(value)
		return err == nil && !now.After(when), err
	}
	return false, fmt.Errorf("unknown option %q", name)
}

func listsNamespace(patterns string) (listed bool) {
	for pattern := range strings.SplitSeq(patterns, ",") {
		pattern, negated := strings.CutPrefix(pattern, "!")
		if match, _ := path.Match(pattern, namespace); match && negated {
			return false
		} else if match {
			listed = true
		}
	}
	return listed
}

// parseSignerTime reads YYYYMMDD[HHMM[SS]][Z].
func parseSignerTime(text string) (time.Time, error) {
	const layout = "20060102150405"
	zone := time.Local
	if digits, ok := strings.CutSuffix(text, "Z"); ok {
		text, zone = digits, time.UTC
	}
	return time.ParseInLocation(layout[:min(max(len(text), 8), len(layout))], text, zone)
}
