package account

import (
	"context"
	"database/sql"
	"fmt"
	"time"

	"golang.org/x/crypto/ssh"

	"packd/internal/base/ident"
	"packd/internal/git/signature"
	"packd/internal/records/database"
)

// KeyKind says what a key is for: SSH keys log in and sign, OpenPGP keys only sign.
type KeyKind string

// The kinds of key.
const (
	SSHKey     KeyKind = "ssh"
	OpenPGPKey KeyKind = "openpgp"
)

// Fingerprint names a key as ssh-keygen or gpg does.
type Fingerprint string

// Key is a user's public key. A key has only one user.
type Key struct {
	Fingerprint Fingerprint `json:"fingerprint"`
	User        ident.User  `json:"user"`
	Kind        KeyKind     `json:"kind"`
	Comment     string      `json:"comment"`
	Public      string      `json:"public_key"` // an OpenSSH line, or an armored block
	Created     time.Time   `json:"created"`
}

// AddKeys registers keys from ParseKeys. Adding one again replaces it, which is how an OpenPGP
// key's new expiry or revocation arrives.
func (s *Store) AddKeys(ctx context.Context, name ident.User, keys []Key) error {
	err := s.withUser(ctx, name, func(tx *sql.Tx, name ident.User) error {
		return s.insertKeys(ctx, tx, name, keys)
	})
	return wrap(err, "add keys for %s", name)
}

func (s *Store) insertKeys(ctx context.Context, tx *sql.Tx, name ident.User, keys []Key) error {
	for _, key := range keys {
		err := database.ChangeOne(ctx, tx, fmt.Errorf("the key %s %w", key.Fingerprint, ErrKeyTaken),
			`INSERT INTO user_keys (fingerprint, user_name, kind, comment, public_key, created) VALUES ($1, $2, $3, $4, $5, $6)
			ON CONFLICT (fingerprint) DO UPDATE SET comment = excluded.comment, public_key = excluded.public_key
			WHERE user_keys.user_name = excluded.user_name`,
			key.Fingerprint, name, key.Kind, key.Comment, key.Public, s.now().Unix())
		if err != nil {
			return err
		}
	}
	return nextKeyGeneration(ctx, tx)
}

// RemoveKey removes a key.
func (s *Store) RemoveKey(ctx context.Context, fingerprint Fingerprint) error {
	err := s.changeKeys(ctx, func(tx *sql.Tx) error {
		none := fmt.Errorf("%w %s", ErrNoKey, fingerprint)
		return database.ChangeOne(ctx, tx, none, `DELETE FROM user_keys WHERE fingerprint = $1`, fingerprint)
	})
	return wrap(err, "remove the key %s", fingerprint)
}

// Keys lists one user's keys, or everyone's for ident.Anonymous.
func (s *Store) Keys(ctx context.Context, name ident.User) ([]Key, error) {
	keys, err := database.Collect(ctx, s.db, func(rows *sql.Rows, k *Key) error {
		return rows.Scan(&k.Fingerprint, &k.User, &k.Kind, &k.Comment, &k.Public, unixTime{&k.Created})
	}, `SELECT fingerprint, user_name, kind, comment, public_key, created FROM user_keys
		WHERE lower(user_name) = lower($1) OR $1 = '' ORDER BY user_name, created, fingerprint`, name)
	return keys, wrap(err, "list the registered keys")
}

// UserByKey returns the owner of an SSH key, or ErrBadLogin.
func (s *Store) UserByKey(ctx context.Context, key ssh.PublicKey) (User, error) {
	u, found, err := s.lookupUser(ctx, `SELECT name, admin, users.created FROM user_keys JOIN users ON name = user_name
		WHERE fingerprint = $1`, ssh.FingerprintSHA256(key))
	if err == nil && !found {
		err = ErrBadLogin
	}
	return u, wrap(err, "look up the user of an SSH key")
}

type cachedKeyring struct {
	generation int64
	keyring    *signature.Keyring
}

// Keyring holds everyone's keys, each with its user as the owner. It is parsed again only after
// keys have changed, and must not be added to.
func (s *Store) Keyring(ctx context.Context) (*signature.Keyring, error) {
	var generation int64
	if _, err := s.db.Lookup(ctx, `SELECT generation FROM key_generation`, nil, &generation); err != nil {
		return nil, fmt.Errorf("check whether the registered keys have changed: %w", err)
	}
	if cached := s.keyring.Load(); cached != nil && cached.generation == generation {
		return cached.keyring, nil
	}
	keyring, err := s.parseKeys(ctx, ident.Anonymous)
	if err == nil {
		s.keyring.Store(&cachedKeyring{generation, keyring})
	}
	return keyring, err
}

// KeyringOf holds one user's keys. An anonymous caller has none.
func (s *Store) KeyringOf(ctx context.Context, name ident.User) (*signature.Keyring, error) {
	if name == ident.Anonymous {
		return &signature.Keyring{}, nil
	}
	return s.parseKeys(ctx, name)
}

func (s *Store) parseKeys(ctx context.Context, name ident.User) (*signature.Keyring, error) {
	keys, err := s.Keys(ctx, name)
	if err != nil {
		return nil, err
	}
	keyring := &signature.Keyring{}
	for _, key := range keys {
		if err := keyring.Add(string(key.User), []byte(key.Public)); err != nil {
			return nil, fmt.Errorf("read the key %s of %s: %w", key.Fingerprint, key.User, err)
		}
	}
	return keyring, nil
}

// changeKeys runs a transaction after which keys may have other owners, or none.
func (s *Store) changeKeys(ctx context.Context, change func(*sql.Tx) error) error {
	return s.db.Transact(ctx, func(tx *sql.Tx) error {
		if err := change(tx); err != nil {
			return err
		}
		return nextKeyGeneration(ctx, tx)
	})
}

func nextKeyGeneration(ctx context.Context, tx *sql.Tx) error {
	_, err := tx.ExecContext(ctx, `INSERT INTO key_generation (id, generation) VALUES (1, 1)
		ON CONFLICT (id) DO UPDATE SET generation = key_generation.generation + 1`)
	return err
}
