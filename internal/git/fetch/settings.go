package fetch

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"packd/internal/git/gitconfig"
)

// settings are the keys of a repository's configuration that bear on every fetch.
type settings struct {
	allowTip, allowReachable, allowAny bool

	allowFilter bool
	refInWant   bool
	sidebandAll bool
	objectInfo  bool
	bundleURIs  bool
	sessionID   bool

	advertiseUnborn, allowUnborn bool

	maxTreeFilter int64
	keepAlive     time.Duration
}

// configReader keeps the first error, so that keys can be read one after another.
type configReader struct {
	config *gitconfig.Config
	err    error
}

func (r *configReader) bool(key string, fallback bool) bool {
	value, err := r.config.Bool(key, fallback)
	r.err = cmp.Or(r.err, err)
	return value
}

func (r *configReader) int(key string, fallback int64) int64 {
	value, err := r.config.Int(key, fallback)
	if err != nil && r.err == nil {
		r.err = fmt.Errorf("unable to parse %s: %w", key, err)
	}
	return value
}

func readSettings(config *gitconfig.Config, gitDefaults bool) (settings, error) {
	r := configReader{config: config}
	s := settings{
		allowAny:      gitDefaults && r.bool("uploadpack.allowanysha1inwant", false),
		allowFilter:   r.bool("uploadpack.allowfilter", !gitDefaults),
		refInWant:     r.bool("uploadpack.allowrefinwant", false),
		sidebandAll:   r.bool("uploadpack.allowsidebandall", false),
		objectInfo:    r.bool("transfer.advertiseobjectinfo", !gitDefaults),
		bundleURIs:    r.bool("uploadpack.advertisebundleuris", false),
		sessionID:     r.bool("transfer.advertisesid", false),
		maxTreeFilter: r.int("uploadpackfilter.tree.maxdepth", math.MaxInt64),
		keepAlive:     time.Duration(min(r.int("uploadpack.keepalive", 5), math.MaxInt32)) * time.Second,
	}
	s.allowTip = !gitDefaults || s.allowAny || r.bool("uploadpack.allowtipsha1inwant", false)
	s.allowReachable = !gitDefaults || s.allowAny || r.bool("uploadpack.allowreachablesha1inwant", false)

	switch unborn, set := config.Get("lsrefs.unborn"); {
	case !set || unborn == "advertise":
		s.advertiseUnborn, s.allowUnborn = true, true
	case unborn == "allow":
		s.allowUnborn = true
	case unborn != "ignore":
		return s, fmt.Errorf("invalid value for 'lsrefs.unborn': %s", quote(unborn))
	}
	return s, r.err
}

// hasPackObjectsHook reports whether Git would run a program of the operator's to make packs, perhaps to
// vet or log them. It never takes one from the repository's own configuration.
func hasPackObjectsHook(config *gitconfig.Config) bool {
	return slices.ContainsFunc(config.Entries(), func(entry gitconfig.Entry) bool {
		return entry.Key == "uploadpack.packobjectshook" && entry.Origin != gitconfig.Repository
	})
}
