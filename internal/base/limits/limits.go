// Package limits names the bounds on what a client may ask of the server.
package limits

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"time"
)

// Bytes is a size in bytes.
type Bytes int64

// Binary size units.
const (
	KiB Bytes = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
)

func (b Bytes) String() string {
	units := []string{"bytes", "KiB", "MiB", "GiB", "TiB"}
	value := float64(b)
	for value >= 1024 && len(units) > 1 {
		value, units = value/1024, units[1:]
	}
	return strconv.FormatFloat(math.Round(value*10)/10, 'f', -1, 64) + " " + units[0]
}

// Limits holds one value for each key of the configuration's [limits] table. All are positive.
type Limits struct {
	PushSize      Bytes `toml:"push_size"`     // a pushed pack as it is sent
	RepoQuota     Bytes `toml:"repo_quota"`    // a repository on disk
	ObjectSize    Bytes `toml:"object_size"`   // one blob, inflated
	MetadataSize  Bytes `toml:"metadata_size"` // one commit, tree or tag, which are read whole
	InflatedSize  Bytes `toml:"inflated_size"` // all objects of one push, inflated
	RequestSize   Bytes `toml:"request_size"`  // a request apart from its pack, inflated
	Memory        Bytes `toml:"memory"`        // of the whole server
	PackObjects   int   `toml:"pack_objects"`
	DeltaDepth    int   `toml:"delta_depth"`
	TreeDepth     int   `toml:"tree_depth"`
	TreePaths     int   `toml:"tree_paths"` // paths that one request may unfold trees into
	Commands      int   `toml:"commands"`   // ref updates in one push
	PushOptions   int   `toml:"push_options"`
	Wants         int   `toml:"wants"`
	Haves         int   `toml:"haves"`
	Connections   int   `toml:"connections"`
	Expensive     int   `toml:"expensive_requests"` // running at once
	ExpensiveWait int   `toml:"expensive_queue"`    // waiting for their turn
	FailedLogins  int   `toml:"failed_logins"`      // per address and minute

	IdleTime time.Duration `toml:"idle_time"`
}

// Default returns bounds above what real users bring.
func Default() Limits {
	l := fixedDefaults()
	l.Memory = defaultMemory()
	return l
}

func fixedDefaults() Limits {
	return Limits{
		PushSize:      16 * GiB,
		RepoQuota:     256 * GiB,
		ObjectSize:    4 * GiB,
		MetadataSize:  64 * MiB,
		InflatedSize:  512 * GiB,
		RequestSize:   256 * MiB,
		PackObjects:   20_000_000,
		DeltaDepth:    4095,
		TreeDepth:     2048,
		TreePaths:     20_000_000,
		Commands:      1_000_000,
		PushOptions:   1024,
		Wants:         1_000_000,
		Haves:         1_000_000,
		Connections:   4096,
		Expensive:     64,
		ExpensiveWait: 512,
		FailedLogins:  60,
		IdleTime:      10 * time.Minute,
	}
}

// None returns no bounds but those that protect the stack, for commands that follow Git's defaults.
func None() Limits {
	l := fixedDefaults()
	for _, size := range []*Bytes{&l.Memory, &l.PushSize, &l.RepoQuota, &l.ObjectSize, &l.InflatedSize, &l.RequestSize} {
		*size = math.MaxInt64 / 2
	}
	for _, count := range []*int{&l.PackObjects, &l.TreePaths, &l.Commands, &l.PushOptions, &l.Wants, &l.Haves} {
		*count = math.MaxInt32
	}
	l.MetadataSize = 2 * GiB
	return l
}

// Key is the name of a limit in the [limits] table.
type Key string

// Error is a refusal that names the limit and its setting.
type Error struct {
	Key  Key
	What string // what went over, such as "the pack"
	Max  string
	Busy bool // the limit is shared, so the same request may pass later
}

func (e *Error) Error() string {
	text := fmt.Sprintf("%s exceeds the limit of %s (the server's limits.%s)", e.What, e.Max, e.Key)
	if e.Busy {
		return "the server is busy, try again shortly: " + text
	}
	return text
}

// Exceeded returns the refusal for going over a limit.
func Exceeded[T Bytes | int | time.Duration](key Key, what string, limit T) error {
	return &Error{Key: key, What: what, Max: fmt.Sprint(limit)}
}

// Busy is Exceeded for a limit that all requests share.
func Busy[T Bytes | int | time.Duration](key Key, what string, limit T) error {
	return &Error{Key: key, What: what, Max: fmt.Sprint(limit), Busy: true}
}

// IsBusy reports whether err comes from Busy.
func IsBusy(err error) bool {
	excess, ok := errors.AsType[*Error](err)
	return ok && excess.Busy
}

// KeyOf returns the limit that err is the refusal of.
func KeyOf(err error) (Key, bool) {
	excess, ok := errors.AsType[*Error](err)
	if !ok {
		return "", false
	}
	return excess.Key, true
}
