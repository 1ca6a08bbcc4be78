package account

import (
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"golang.org/x/crypto/ssh"

	"packd/internal/base/display"
)

// openSSHStart is how a key begins in a line.
var openSSHStart = regexp.MustCompile(`(sk-)?(ssh-(rsa|dss|ed25519)|ecdsa-sha2-nistp\d+)(-cert-v01)?(@openssh\.com)?[ \t]+AAAA`)

// parseOpenSSH reads a line as in authorized_keys. It has several keys if files were joined that lacked a line feed.
func parseOpenSSH(line keyLine) (keys []Key, err error) {
	for rest := line.text; rest != ""; {
		text := rest
		if starts := openSSHStart.FindAllStringIndex(rest, 2); len(starts) == 2 {
			text = rest[:starts[1][0]]
		}
		rest = rest[len(text):]
		public, comment, options, _, err := ssh.ParseAuthorizedKey([]byte(text))
		if err != nil {
			return nil, fmt.Errorf(`line %d is not a public key: each key is one unbroken line, like "ssh-ed25519 AAAA... comment"`, line.number)
		}
		if len(options) > 0 {
			return nil, fmt.Errorf("line %d has options before its key, which packd would not enforce: remove them", line.number)
		}
		key, err := sshKey(public, comment)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", line.number, err)
		}
		keys = append(keys, key)
	}
	return keys, nil
}

func parseSSH2(lines []string) ([]Key, error) {
	text := strings.Join(lines[1:len(lines)-1], "\n")
	var body, comment string
	for line := range strings.SplitSeq(strings.ReplaceAll(text, "\\\n", ""), "\n") {
		if name, value, isHeader := strings.Cut(line, ":"); !isHeader || body != "" {
			body += line
		} else if strings.EqualFold(name, "Comment") {
			comment = strings.Trim(value, ` "`)
		}
	}
	wire, err := base64.StdEncoding.DecodeString(body)
	if err != nil {
		return nil, fmt.Errorf("the SSH2 key is damaged: %w", err)
	}
	public, err := ssh.ParsePublicKey(wire)
	if err != nil {
		return nil, fmt.Errorf("the SSH2 key is damaged: %w", err)
	}
	key, err := sshKey(public, comment)
	return []Key{key}, err
}

// parsePEM reads what `ssh-keygen -e` writes with -m PKCS8 or -m PEM.
func parsePEM(lines []string) ([]Key, error) {
	block, _ := pem.Decode([]byte(strings.Join(lines, "\n") + "\n"))
	if block == nil {
		return nil, errors.New("the PEM key is damaged")
	}
	parsed, err := x509.ParsePKIXPublicKey(block.Bytes)
	if block.Type == "RSA PUBLIC KEY" {
		parsed, err = x509.ParsePKCS1PublicKey(block.Bytes)
	}
	if err != nil {
		return nil, fmt.Errorf("the PEM key is damaged: %w", err)
	}
	public, err := ssh.NewPublicKey(parsed)
	if err != nil {
		return nil, fmt.Errorf("SSH cannot use the PEM key: %w", err)
	}
	key, err := sshKey(public, "")
	return []Key{key}, err
}

func sshKey(public ssh.PublicKey, comment string) (Key, error) {
	if _, isCertificate := public.(*ssh.Certificate); isCertificate {
		return Key{}, errors.New("this is an SSH certificate: give the key itself")
	}
	return Key{
		Kind:        SSHKey,
		Fingerprint: Fingerprint(ssh.FingerprintSHA256(public)),
		Comment:     display.Safe(comment),
		Public:      strings.TrimSpace(string(ssh.MarshalAuthorizedKey(public))),
	}, nil
}
