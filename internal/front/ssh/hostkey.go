package ssh

import (
	"context"
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/pem"
	"fmt"

	"golang.org/x/crypto/ssh"

	"packd/internal/records/database"
)

// hostKeyKinds has ECDSA beside Ed25519 for the Java and FIPS clients that lack the latter.
var hostKeyKinds = []struct {
	secret   string
	generate func() (crypto.PrivateKey, error)
}{
	{"ssh-host-key-ed25519", func() (crypto.PrivateKey, error) {
		_, key, err := ed25519.GenerateKey(rand.Reader)
		return key, err
	}},
	{"ssh-host-key-ecdsa", func() (crypto.PrivateKey, error) { return ecdsa.GenerateKey(elliptic.P256(), rand.Reader) }},
}

// HostKeys returns the server's keys, making them on first use. They are in the database, so that
// backups hold them and the nodes of a cluster share them.
func HostKeys(ctx context.Context, db *database.DB) (keys []ssh.Signer, err error) {
	for _, kind := range hostKeyKinds {
		stored, err := db.Secret(ctx, kind.secret, func() ([]byte, error) {
			key, err := kind.generate()
			if err != nil {
				return nil, err
			}
			block, err := ssh.MarshalPrivateKey(key, "")
			if err != nil {
				return nil, err
			}
			return pem.EncodeToMemory(block), nil
		})
		if err != nil {
			return nil, err
		}
		key, err := ssh.ParsePrivateKey(stored)
		if err != nil {
			return nil, fmt.Errorf("parse the secret %s: %w", kind.secret, err)
		}
		keys = append(keys, key)
	}
	return keys, nil
}
