package ssh

import (
	"context"
	"errors"
	"net/netip"

	"golang.org/x/crypto/ssh"

	"packd/internal/host"
	"packd/internal/records/account"
)

const (
	maxKeysTried = 32 // agents offer all that they hold
	keyExtension = "key"
)

// login is one connection's search for a key that the server knows.
type login struct {
	host    *host.Host
	ctx     context.Context
	remote  netip.Addr
	failure error
	warned  bool // of too many failed logins
}

func (l *login) config(hostKeys []ssh.Signer) *ssh.ServerConfig {
	config := &ssh.ServerConfig{ServerVersion: serverVersion, MaxAuthTries: maxKeysTried, PublicKeyCallback: l.tryKey}
	for _, key := range hostKeys {
		config.AddHostKey(key)
	}
	return config
}

func (l *login) tryKey(_ ssh.ConnMetadata, key ssh.PublicKey) (*ssh.Permissions, error) {
	_, err := l.host.Accounts.UserByKey(l.ctx, key)
	if errors.Is(err, account.ErrBadLogin) {
		return nil, l.refuseKey(key)
	}
	if err != nil {
		l.failure = err
		return nil, err
	}
	// The library hands back the permissions of the key that was proved, not of the last one offered.
	return &ssh.Permissions{Extensions: map[string]string{keyExtension: string(key.Marshal())}}, nil
}

// refuseKey leaves the connection open even if its address is over the limit, since the next key may be a good one.
func (l *login) refuseKey(key ssh.PublicKey) error {
	l.failure = host.Refuse(host.LoginRequired, "no user has the key %s", ssh.FingerprintSHA256(key))
	excess := l.host.CheckLogins(l.remote)
	if excess == nil || l.warned {
		return l.failure
	}
	l.warned = true
	return &ssh.BannerError{Err: l.failure, Message: excess.Error() + "\r\n"}
}

// recordFailure counts a failed login once, however many keys it tried.
func (l *login) recordFailure() error {
	if host.RefusalOf(l.failure).Kind != host.LoginRequired {
		return l.failure
	}
	return l.host.FailLogin(l.remote, l.failure)
}
