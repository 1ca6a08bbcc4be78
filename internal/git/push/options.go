package push

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"strings"
	"time"

	"packd/internal/base/limits"
	"packd/internal/git/gate"
	"packd/internal/git/gitconfig"
	"packd/internal/git/protocol"
	"packd/internal/git/signature"
)

// Options say how one request is served.
type Options struct {
	Version   protocol.Version
	Stateless bool // the advertisement is another request, and the input ends with this one
	// Advertised says that [AdvertiseEmpty] has already spoken on this connection.
	Advertised bool
	Namespace  string
	Agent      string // empty: the default
	// GitDefaults selects Git's defaults instead of the server's, and trusts the pusher with all that
	// the repository holds.
	GitDefaults bool
	// ReadOnlyCaller says that the pusher has no write access, though a gate may let some commands through.
	// What is hidden from fetches is then hidden here too.
	ReadOnlyCaller bool

	Gate   gate.Gate // nil passes everything
	Caller gate.Caller
	ID     gate.ID // empty: random
	// Committer is "Name <email>" for reflogs. It defaults to the caller.
	Committer string

	// NonceSeed is a lasting secret that turns push certificates on, as receive.certNonceSeed does.
	NonceSeed string
	// NoncePath binds nonces to a repository. It defaults to the caller's.
	NoncePath string
	// Keys returns the keys that may sign this push. Without it, every key is unknown.
	Keys func(context.Context) (*signature.Keyring, error)

	// Inflating is told how large the pack has inflated to so far. It may wait, or refuse. It may be nil.
	Inflating func(limits.Bytes) error

	// PublicReason, if set, words those failures of a gate that the pusher may know of.
	PublicReason func(error) (reason string, ok bool)

	Stderr io.Writer    // takes messages for a client that has no side-band; may be nil
	Log    *slog.Logger // takes failures whose details are not for the pusher; may be nil

	Quiet, SkipConnectivity, RejectThin bool // the flags of git receive-pack
}

// A signature may wait for a passphrase between the two requests of a stateless push.
const serverNonceSlop = 5 * time.Minute

// settings are the repository's configuration, over the defaults of the mode.
type settings struct {
	atomic, ofsDelta, pushOptions, sessionID bool // what is advertised

	bare, fsck, shallowUpdate        bool
	denyDeletes, denyNonFastForwards bool
	currentBranch, deleteCurrent     denial

	maxInput  limits.Bytes
	keepAlive time.Duration
	nonceSeed string
	nonceSlop time.Duration
}

// denial is a value of receive.denyCurrentBranch or receive.denyDeleteCurrent.
type denial int

const (
	denyUnset denial = iota // refuses
	denyIgnore
	denyWarn
	denyRefuse
	denyUpdateInstead
)

func readSettings(config *gitconfig.Config, opts *Options) (settings, error) {
	c := configReader{Config: config}
	server := !opts.GitDefaults
	s := settings{
		atomic:              c.boolean("receive.advertiseatomic", true),
		ofsDelta:            c.boolean("repack.usedeltabaseoffset", true),
		pushOptions:         c.boolean("receive.advertisepushoptions", server),
		sessionID:           c.boolean("transfer.advertisesid", false),
		bare:                c.boolean("core.bare", true),
		fsck:                c.boolean("receive.fsckobjects", c.boolean("transfer.fsckobjects", server)),
		shallowUpdate:       c.boolean("receive.shallowupdate", false),
		denyDeletes:         c.boolean("receive.denydeletes", false),
		denyNonFastForwards: c.boolean("receive.denynonfastforwards", false),
		currentBranch:       c.denial("receive.denycurrentbranch"),
		deleteCurrent:       c.denial("receive.denydeletecurrent"),
		maxInput:            limits.Bytes(c.number("receive.maxinputsize", 0)),
		keepAlive:           c.seconds("receive.keepalive", 5*time.Second),
		nonceSeed:           opts.NonceSeed,
	}
	if seed, ok := config.Get("receive.certnonceseed"); ok {
		s.nonceSeed = seed
	}
	if server {
		s.nonceSlop = serverNonceSlop
	}
	s.nonceSlop = c.seconds("receive.certnonceslop", s.nonceSlop)
	return s, c.err
}

// configReader gathers the errors of many look-ups.
type configReader struct {
	*gitconfig.Config
	err error
}

func (c *configReader) boolean(key string, fallback bool) bool {
	value, err := c.Bool(key, fallback)
	c.err = errors.Join(c.err, err)
	return value
}

func (c *configReader) number(key string, fallback int64) int64 {
	value, err := c.Int(key, fallback)
	c.err = errors.Join(c.err, err)
	return value
}

func (c *configReader) seconds(key string, fallback time.Duration) time.Duration {
	return time.Duration(c.number(key, int64(fallback/time.Second))) * time.Second
}

func (c *configReader) denial(key string) denial {
	value, ok := c.Get(key)
	switch word := strings.ToLower(value); {
	case !ok:
		return denyUnset
	case word == "warn":
		return denyWarn
	case word == "updateinstead":
		return denyUpdateInstead
	case word == "ignore":
		return denyIgnore
	case word == "refuse" || c.boolean(key, false):
		return denyRefuse
	}
	return denyIgnore
}
