// Package seal makes short-lived tickets that only this server, or another node of its cluster, can
// read or forge.
package seal

import (
	"context"
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"packd/internal/records/database"
)

// ErrInvalid reports a ticket that is forged, damaged, expired, or meant for something else.
var ErrInvalid = errors.New("the ticket is not valid, or has expired")

// Box seals values of one kind, for one purpose.
type Box[T any] struct{ cipher cipher.AEAD }

type ticket[T any] struct {
	Value   T     `json:"v"`
	Expires int64 `json:"e"`
}

// New returns the box for a purpose. Its key is made on first use and kept in the database.
func New[T any](ctx context.Context, db *database.DB, purpose string) (*Box[T], error) {
	key, err := db.Secret(ctx, purpose, func() ([]byte, error) {
		key := make([]byte, 32)
		_, err := rand.Read(key)
		return key, err
	})
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, fmt.Errorf("read the secret %s: %w", purpose, err)
	}
	aead, err := cipher.NewGCMWithRandomNonce(block)
	return &Box[T]{aead}, err
}

// Seal returns a ticket that is safe in headers and cookies.
func (b *Box[T]) Seal(value T, expires time.Time) (string, error) {
	plain, err := json.Marshal(ticket[T]{value, expires.Unix()})
	if err != nil {
		return "", err
	}
	return base64.RawURLEncoding.EncodeToString(b.cipher.Seal(nil, nil, plain, nil)), nil
}

// Open returns what a ticket holds, or ErrInvalid. Each ticket has one spelling, so its text can name it.
func (b *Box[T]) Open(text string) (value T, err error) {
	sealed, err := base64.RawURLEncoding.DecodeString(text)
	if err != nil || base64.RawURLEncoding.EncodeToString(sealed) != text {
		return value, ErrInvalid
	}
	var opened ticket[T]
	plain, err := b.cipher.Open(nil, nil, sealed, nil)
	if err != nil || json.Unmarshal(plain, &opened) != nil || time.Now().Unix() >= opened.Expires {
		return value, ErrInvalid
	}
	return opened.Value, nil
}
