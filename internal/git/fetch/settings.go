package fetch

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"time"

	"packd/internal/git/gitconfig"
)

// settings are the keys of a repository's configuration that apply to every fetch.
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

// readInt words its error as Git does.
func readInt(config *gitconfig.Config, key string, fallback int64) (int64, error) {
	value, err := config.Int(key, fallback)
	if err != nil {
		return 0, fmt.Errorf("unable to parse %s: %w", key, err)
	}
	return value, nil
}

func readSettings(config *gitconfig.Config, gitDefaults bool) (settings, error) {
	maxDepth, maxDepthErr := readInt(config, "uploadpackfilter.tree.maxdepth", math.MaxInt64)
	keepAlive, keepAliveErr := readInt(config, "uploadpack.keepalive", 5)
	r := gitconfig.NewReader(config)
	s := settings{
		allowAny:      gitDefaults && r.Bool("uploadpack.allowanysha1inwant", false),
		allowFilter:   r.Bool("uploadpack.allowfilter", !gitDefaults),
		refInWant:     r.Bool("uploadpack.allowrefinwant", false),
		sidebandAll:   r.Bool("uploadpack.allowsidebandall", false),
		objectInfo:    r.Bool("transfer.advertiseobjectinfo", !gitDefaults),
		bundleURIs:    r.Bool("uploadpack.advertisebundleuris", false),
		sessionID:     r.Bool("transfer.advertisesid", false),
		maxTreeFilter: maxDepth,
		keepAlive:     time.Duration(min(keepAlive, math.MaxInt32)) * time.Second,
	}
	s.allowTip = !gitDefaults || s.allowAny || r.Bool("uploadpack.allowtipsha1inwant", false)
	s.allowReachable = !gitDefaults || s.allowAny || r.Bool("uploadpack.allowreachablesha1inwant", false)

	switch unborn, set := config.Get("lsrefs.unborn"); {
	case !set || unborn == "advertise":
		s.advertiseUnborn, s.allowUnborn = true, true
	case unborn == "allow":
		s.allowUnborn = true
	case unborn != "ignore":
		return s, fmt.Errorf("invalid value for 'lsrefs.unborn': %s", quote(unborn))
	}
	return s, cmp.Or(r.Err(), maxDepthErr, keepAliveErr)
}

// hasPackObjectsHook reports whether Git would run a program of the operator's to make packs, perhaps to
// check or log them. It never takes one from the repository's own configuration.
func hasPackObjectsHook(config *gitconfig.Config) bool {
	return slices.ContainsFunc(config.Entries(), func(entry gitconfig.Entry) bool {
		return entry.Key == "uploadpack.packobjectshook" && entry.Origin != gitconfig.Repository
	})
}
