package push

import (
	"context"
	"io"
	"log/slog"
	"strings"
	"time"

	"packd/internal/base/limits"
	"packd/internal/git/fsck"
	"packd/internal/git/gate"
	"packd/internal/git/gitconfig"
	"packd/internal/git/protocol"
	"packd/internal/git/signature"
)

// Options say how one request is served.
type Options struct {
	Version   protocol.Version
	Stateless bool // the advertisement is another request, and the input ends with this one
	// Advertised says that [AdvertiseEmpty] has already advertised on this connection.
	Advertised bool
	Namespace  string
	Agent      string // empty: the default
	// GitDefaults selects Git's defaults instead of the server's, and trusts the pusher with all that
	// the repository holds.
	GitDefaults bool
	// ReadOnlyCaller says that the pusher has no write access, though a gate may let some commands through.
	// What is hidden from fetches is then hidden here too.
	ReadOnlyCaller bool

	// KeepCommands, if not zero, refuses a push of more commands without keeping the rest.
	KeepCommands int

	// Fsck sets the checks that the repository's configuration does not.
	Fsck fsck.Levels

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

	// Inflating is called with the pack's inflated size so far. It may block, or return an error. It may be nil.
	Inflating func(limits.Bytes) error

	// OverLimit, if set, is told of each limit that refuses commands.
	OverLimit func(*limits.Error)

	// Migrated, if set, is called when the heavy work is over, before any ref is locked.
	Migrated func()

	// PublicReason, if set, returns a reason for those errors of a gate that the pusher may be told about.
	PublicReason func(error) (reason string, ok bool)

	// Moved, if set, is asked before objects migrate, and when a push fails. It returns a refusal if the repository has been renamed
	// or removed meanwhile, or closed to the caller, which is then the cause, whatever step noticed.
	Moved func() *gate.Refusal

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
	r := gitconfig.NewReader(config)
	server := !opts.GitDefaults
	s := settings{
		atomic:              r.Bool("receive.advertiseatomic", true),
		ofsDelta:            r.Bool("repack.usedeltabaseoffset", true),
		pushOptions:         r.Bool("receive.advertisepushoptions", server),
		sessionID:           r.Bool("transfer.advertisesid", false),
		bare:                r.Bool("core.bare", true),
		fsck:                r.Bool("receive.fsckobjects", r.Bool("transfer.fsckobjects", server)),
		shallowUpdate:       r.Bool("receive.shallowupdate", false),
		denyDeletes:         r.Bool("receive.denydeletes", false),
		denyNonFastForwards: r.Bool("receive.denynonfastforwards", false),
		currentBranch:       readDenial(config, r, "receive.denycurrentbranch"),
		deleteCurrent:       readDenial(config, r, "receive.denydeletecurrent"),
		maxInput:            limits.Bytes(r.Int("receive.maxinputsize", 0)),
		keepAlive:           readSeconds(r, "receive.keepalive", 5*time.Second),
		nonceSeed:           opts.NonceSeed,
	}
	if seed, ok := config.Get("receive.certnonceseed"); ok {
		s.nonceSeed = seed
	}
	if server {
		s.nonceSlop = serverNonceSlop
	}
	s.nonceSlop = readSeconds(r, "receive.certnonceslop", s.nonceSlop)
	return s, r.Err()
}

func readSeconds(r *gitconfig.Reader, key string, fallback time.Duration) time.Duration {
	return time.Duration(r.Int(key, int64(fallback/time.Second))) * time.Second
}

func readDenial(config *gitconfig.Config, r *gitconfig.Reader, key string) denial {
	value, ok := config.Get(key)
	switch word := strings.ToLower(value); {
	case !ok:
		return denyUnset
	case word == "warn":
		return denyWarn
	case word == "updateinstead":
		return denyUpdateInstead
	case word == "ignore":
		return denyIgnore
	case word == "refuse" || r.Bool(key, false):
		return denyRefuse
	}
	return denyIgnore
}
