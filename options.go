package cached

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"strings"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/codec"
)

// Options configure a cache. The zero value is a cache that stores nothing, but
// shares simultaneous loads.
type Options struct {
	// URL names the backend, such as "memory://" or "redis://host". The cache closes it.
	URL string
	// Backend is a ready backend, in place of URL. The cache does not close it.
	Backend backend.Backend

	// Prefix stands before every key, record and channel on the server, as it is.
	// End it with a separator, as in "staging:".
	Prefix string

	// FreshFor is how long a value is served without a refresh. Zero means always.
	FreshFor time.Duration
	// Expire is how long a value is served at all. Zero means until it is evicted.
	Expire time.Duration
	// Timeout is the longest wait for one backend operation. The client's own
	// timeout, which is 1 second on one opened from a URL, applies as well.
	Timeout time.Duration

	// StaleIfError keeps a value this long past Expire, to serve only when its load fails.
	StaleIfError time.Duration
	// NotFoundFor is how long a producer's [ErrNotFound] is remembered.
	NotFoundFor time.Duration
	// Jitter, from 0 to 1, shortens FreshFor and Expire by a random share up to
	// this, so that values stored together do not go stale together.
	Jitter float64
	// LoadTimeout bounds a caller's wait for a load, and a producer from its own start.
	// Zero means 1 minute; negative means none.
	LoadTimeout time.Duration
	// RetryAfter is the pause after a key's refresh stored nothing, or a load failed that
	// StaleIfError covered. Zero means 1 second; negative means none.
	RetryAfter time.Duration
	// MaxRefreshes bounds the background refreshes that run at once. Past it, a
	// stale value is just served. Zero means 128.
	MaxRefreshes int
	// Tags go on every entry, for [Cache.InvalidateTags]. A call's tags add to them.
	Tags []string
	// Hold says how callers of a missing key share its load.
	Hold Hold
	// Copy gives every caller its own copy of a value that would be shared: one in
	// memory, in the near tier, on standby, or from a shared load. It uses the value's
	// Clone() V method if there is one, and the codec otherwise.
	Copy bool

	// Codec encodes values for a remote backend. Nil means [codec.JSON].
	Codec codec.Codec
	// CompressAbove compresses encoded values of more than this many bytes. Zero means never.
	CompressAbove int
	// Lease makes one process load a key for all that share the backend. It is how
	// long the others wait for a process that has died. Zero means each loads for itself.
	Lease time.Duration
	// Near keeps decoded values in this process, in front of a remote backend.
	Near Near
	// Logger gets the failures that no caller sees. Nil means [slog.Default].
	Logger *slog.Logger
	// Observer is told what the cache does.
	Observer Observer

	// MaxLoads bounds the producers that run at once, across keys; a batch's counts as one.
	// Other loads wait their turn within LoadTimeout, and refreshes are skipped. Zero means no limit.
	MaxLoads int
	// SoftTimeout is the longest that a caller waits for a load when StaleIfError has
	// kept a value, which it then gets. The load goes on. Zero means it waits for the load.
	SoftTimeout time.Duration
	// StandbyFor is how long this process serves its near copies and its own results while
	// their server is down, refuses writes, or has come back empty. Zero means that every
	// call then loads. It has no effect on memory and noop.
	StandbyFor time.Duration
	// Version is stored with each entry, and an entry of another version is a miss.
	// Change it when values change their meaning in a way that their type does not show.
	Version string

	// Group makes the caches that have it share their tags, if they are on one server or all in this
	// process's memory. A result also gets the tags of the group's values that its producer read. It has no colon.
	Group string
	// ReplicaLag is how far the origin's reads can trail its writes. A value that is
	// loaded within this time after a write of its key or tag is served only until the time is up.
	ReplicaLag time.Duration
	// Audit is the share of fresh hits, from 0 to 1, that start a refresh and compare its result with
	// the cached value: by an Equal(V) bool method, or else by content. A difference is counted and logged.
	Audit float64
	// Mode is the mode that the cache starts in. [Cache.SetMode] changes it.
	Mode Mode
}

// Hold says how callers of a missing key share its load. With the zero value,
// one producer runs and every caller gets what it returned.
type Hold struct {
	// Max bounds the callers queued on one key, not counting those whose producer
	// runs. Past it they get [ErrHoldFull]. Zero means no limit; negative means no queue.
	Max int
	// Fetches is the number of producers that may run at once for one key. Zero means 1.
	Fetches int
	// OwnResult makes a caller whose producer runs wait for that producer, not for the first to succeed.
	OwnResult bool
	// OwnError gives a producer's error to its own caller alone. The oldest queued caller tries next.
	OwnError bool
}

// Near configures the near tier. It has no effect on the memory and noop backends.
type Near struct {
	// MaxEntries bounds the copies kept. Zero means no near tier.
	MaxEntries int
	// For is the longest life of a copy. Zero means 10 seconds.
	For time.Duration
}

func (o *Options) validate() error {
	switch {
	case o.URL != "" && o.Backend != nil:
		return errors.New("both URL and Backend are set: choose one")
	case o.Backend != nil && isNilPointer(o.Backend):
		return fmt.Errorf("the Backend is a nil %T", o.Backend)
	case !(o.Jitter >= 0 && o.Jitter <= 1):
		return fmt.Errorf("bad Jitter %v: want a share from 0 to 1", o.Jitter)
	case !(o.Audit >= 0 && o.Audit <= 1):
		return fmt.Errorf("bad Audit %v: want a share from 0 to 1", o.Audit)
	case strings.Contains(o.Group, ":"):
		return errors.New("bad Group: it must not have a colon")
	}
	return cmp.Or(
		notNegative("FreshFor", o.FreshFor),
		notNegative("Expire", o.Expire),
		notNegative("Timeout", o.Timeout),
		notNegative("StaleIfError", o.StaleIfError),
		notNegative("NotFoundFor", o.NotFoundFor),
		notNegative("MaxRefreshes", o.MaxRefreshes),
		notNegative("Hold.Fetches", o.Hold.Fetches),
		notNegative("CompressAbove", o.CompressAbove),
		notNegative("Lease", o.Lease),
		notNegative("Near.MaxEntries", o.Near.MaxEntries),
		notNegative("Near.For", o.Near.For),
		notNegative("MaxLoads", o.MaxLoads),
		notNegative("SoftTimeout", o.SoftTimeout),
		notNegative("StandbyFor", o.StandbyFor),
		notNegative("ReplicaLag", o.ReplicaLag),
		o.Mode.validate(),
		checkLength("Prefix", o.Prefix),
		checkLength("Group", o.Group),
		checkTags(o.Tags),
		checkLength("Version", o.Version),
	)
}

func notNegative[T int | time.Duration](name string, value T) error {
	if value < 0 {
		return fmt.Errorf("%s is negative: %v", name, value)
	}
	return nil
}

// withDefaults replaces each zero that stands for a default.
func (o Options) withDefaults() Options {
	if o.URL == "" && o.Backend == nil {
		o.URL = "noop://"
	}
	if o.Codec == nil {
		o.Codec = codec.JSON
	}
	o.RetryAfter = cmp.Or(o.RetryAfter, time.Second)
	o.MaxRefreshes = cmp.Or(o.MaxRefreshes, 128)
	o.Near.For = cmp.Or(o.Near.For, 10*time.Second)
	return o
}

func isNilPointer(value any) bool {
	v := reflect.ValueOf(value)
	return v.Kind() == reflect.Pointer && v.IsNil()
}

// isMemoryURL tells a store that is made for one cache from one that a user's own scheme may share.
func isMemoryURL(url string) bool { return strings.HasPrefix(strings.ToLower(url), "memory:") }

func checkTags(tags []string) error {
	for _, tag := range tags {
		if err := checkLength("tag", tag); err != nil {
			return err
		}
	}
	return nil
}

func checkLength(what, text string) error {
	if len(text) > maxKey {
		return fmt.Errorf("%s of %d bytes is %w: the limit is 64 KiB", what, len(text), ErrTooLarge)
	}
	return nil
}
