package cached

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/store"
)

// EntryInfo is what a backend holds for a key. A time that is never, or not known, is zero.
type EntryInfo struct {
	// Found reports whether there is an entry, whether or not it would be served.
	Found bool
	// State says whether it would be served, or why not.
	State EntryState

	// Written is when it was stored. Entries from Node.js and from the first release do not say.
	Written time.Time
	// FreshUntil is when it goes, or went, stale.
	FreshUntil time.Time
	// ExpiresAt is when it stops, or stopped, being served.
	ExpiresAt time.Time
	// LeaseUntil is when the claim of a process that is loading the key lapses.
	LeaseUntil time.Time

	// Size is the bytes stored on a server, or an estimate of those held in memory.
	Size int
	// Codec is the name of the codec that wrote it. It is empty in memory.
	Codec string
	// Version is its writer's [Options.Version]. It is empty in memory.
	Version string
	// Tags are its tags, and those of [Options.Tags] that it lacks but that affect it.
	Tags []TagInfo
}

// TagInfo is what a tag means for an entry.
type TagInfo struct {
	Name        string
	Invalidated bool // since the entry's value was made
	MarkedStale bool // likewise
}

// EntryState says whether an entry would be served, or why not. Later releases may add states.
type EntryState string

// The states of an entry.
const (
	EntryAbsent       EntryState = "absent"        // there is none
	EntryFresh        EntryState = "fresh"         // it is served
	EntryStale        EntryState = "stale"         // it is served, and refreshed
	EntryNotFound     EntryState = "not_found"     // it is served as ErrNotFound
	EntryKept         EntryState = "kept"          // it has expired, but stands in for a failed load
	EntryExpired      EntryState = "expired"       // the server has yet to drop it
	EntryLoading      EntryState = "loading"       // it has no value, only the claim of a load
	EntryInvalidated  EntryState = "invalidated"   // by one of its Tags
	EntryRemoving     EntryState = "removing"      // this cache is repeating a removal that failed
	EntryOtherCodec   EntryState = "other_codec"   // another codec wrote it
	EntryOtherVersion EntryState = "other_version" // it has another Version
	EntryOtherShape   EntryState = "other_shape"   // another type wrote it, without something that V needs
	EntryCorrupt      EntryState = "corrupt"       // it cannot be decoded
)

// Inspect says what the backend holds for key, and why it would or would not be
// served. It reads past the near tier, and changes and counts nothing.
func (c *Cache[V]) Inspect(ctx context.Context, key string) (EntryInfo, error) {
	return c.core.inspect(ctx, key)
}

func (c *core) inspect(ctx context.Context, key string) (EntryInfo, error) {
	if err := cmp.Or(c.checkKey(key), c.admit(ctx)); err != nil {
		return EntryInfo{}, err
	}
	op := c.defaults.Load().ReadOp()
	op.Insist = true
	op.Direct = true
	watch := c.journal.Watch(key)
	defer watch.Close()
	r, err := c.store.Inspect(ctx, watch, op)
	if err != nil {
		return EntryInfo{}, named(c.name, fmt.Errorf("inspect: %w", err))
	}
	if !r.Found {
		return EntryInfo{State: EntryAbsent}, nil
	}
	wall := clock.ReadWall()
	at := func(t clock.Time) time.Time {
		if t == clock.LongAgo {
			return time.Time{}
		}
		return wall.Time(t)
	}
	info := EntryInfo{
		Found: true, State: stateOf(&r, wall.Now()), Size: r.Size, Codec: r.Codec, Version: r.Version,
		Written: at(r.Written), FreshUntil: at(r.FreshUntil), ExpiresAt: at(r.ExpiresAt),
	}
	if r.Claim.Token != "" {
		info.LeaseUntil = at(r.Claim.Until)
	}
	for _, tag := range r.Tags {
		if !tag.Lacking || tag.Invalidated || tag.Marked {
			info.Tags = append(info.Tags, TagInfo{tag.Name, tag.Invalidated, tag.Marked})
		}
	}
	return info, nil
}

var obstacleStates = [...]EntryState{
	store.Corrupt:      EntryCorrupt,
	store.OtherCodec:   EntryOtherCodec,
	store.OtherVersion: EntryOtherVersion,
	store.OtherShape:   EntryOtherShape,
	store.Invalidated:  EntryInvalidated,
	store.Removing:     EntryRemoving,
}

func stateOf(r *store.Report, now clock.Time) EntryState {
	switch {
	case r.Obstacle != store.NoObstacle:
		return obstacleStates[r.Obstacle]
	case r.Kind == store.Placeholder && r.Claim.Token != "":
		return EntryLoading
	case r.Kind == store.Placeholder || now >= r.KeepUntil:
		return EntryExpired
	case now >= r.ExpiresAt:
		return EntryKept
	case r.Kind == store.NotFound:
		return EntryNotFound
	case now >= r.FreshUntil:
		return EntryStale
	}
	return EntryFresh
}

// Keys yields this cache's keys that start with prefix, in no order and in bounded memory.
// It may yield a key twice, and one whose entry would not be served. On Redis it scans
// each master in small steps, each bounded by Timeout.
//
// An error ends the keys. On a backend that cannot list them, such as memcached, it is [errors.ErrUnsupported].
func (c *Cache[V]) Keys(ctx context.Context, prefix string) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		if err := c.core.listKeys(ctx, prefix, yield); err != nil {
			yield("", err)
		}
	}
}

func (c *core) listKeys(ctx context.Context, prefix string, yield func(string, error) bool) error {
	if err := cmp.Or(c.checkKey(prefix), c.admit(ctx)); err != nil {
		return err
	}
	for key, err := range c.store.Keys(ctx, prefix, c.defaults.Load().WriteOp()) {
		if err != nil {
			err = named(c.name, fmt.Errorf("list keys: %w", err))
		}
		if err := cmp.Or(c.admit(ctx), err); err != nil {
			return err
		}
		if !yield(key, nil) {
			return nil
		}
	}
	return c.checkOpen() // Close empties a memory, which would look like the end.
}

// Ping asks every server now, even one that is being skipped, and returns the
// errors of those that do not answer within Timeout. It counts as no read.
func (c *Cache[V]) Ping(ctx context.Context) error { return c.core.ping(ctx) }

func (c *core) ping(ctx context.Context) error {
	if err := c.admit(ctx); err != nil {
		return err
	}
	if err := c.guard.Ping(ctx, c.names.Entries(), c.defaults.Load().Timeout); err != nil {
		return named(c.name, fmt.Errorf("ping: %w", err))
	}
	return nil
}
