package cached

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"sync/atomic"

	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/load"
)

// Mode says whether a cache is in use.
type Mode int

const (
	// ModeOn serves cached values.
	ModeOn Mode = iota
	// ModeShadow gives every caller its own producer's result. The cache is filled,
	// read and audited as if it were on, so [Stats] tell how it would do.
	ModeShadow
	// ModeOff reads as the noop backend does. A write removes
	// the older value, so that none is there when the cache is on again.
	ModeOff
)

// String returns "on", "shadow" or "off".
func (m Mode) String() string { return nameOf(int(m), "on", "shadow", "off") }

// MarshalText returns the mode's String.
func (m Mode) MarshalText() ([]byte, error) { return []byte(m.String()), m.validate() }

// UnmarshalText takes a mode's String, in any case.
func (m *Mode) UnmarshalText(text []byte) error {
	for known := ModeOn; known <= ModeOff; known++ {
		if strings.EqualFold(string(text), known.String()) {
			*m = known
			return nil
		}
	}
	return fmt.Errorf("bad Mode %q: want on, shadow or off", text)
}

func (m Mode) validate() error {
	if m < ModeOn || m > ModeOff {
		return fmt.Errorf("bad Mode %d: want ModeOn, ModeShadow or ModeOff", int(m))
	}
	return nil
}

// Mode returns the cache's current mode.
func (c *Cache[V]) Mode() Mode { return c.core.currentMode() }

func (c *core) currentMode() Mode { return Mode(c.mode.Load()) }

// SetMode changes the mode of this instance, for the calls that follow. It is safe while the cache is in use.
func (c *Cache[V]) SetMode(mode Mode) error { return c.core.setMode(mode) }

func (c *core) setMode(mode Mode) error {
	if err := cmp.Or(c.checkOpen(), named(c.name, mode.validate())); err != nil {
		return err
	}
	if was := Mode(c.mode.Swap(int64(mode))); was != mode {
		c.events.Logger().Info("cache mode changed", "from", was.String(), "to", mode.String())
	}
	return nil
}

type bypassKey struct{}

// bypassUsed spares each hit a search of its context, in a program that never calls Bypass.
var bypassUsed atomic.Bool

// Bypass returns a context with which no cache is read or filled, for code inside a transaction.
//
// A producer runs at once, on the caller's goroutine and with the caller's context, and nobody else gets
// its result. A write removes the older value. Remove changed keys again after the commit: until
// then, other callers can still load the old rows.
func Bypass(ctx context.Context) context.Context {
	if !bypassUsed.Load() {
		bypassUsed.Store(true)
	}
	return context.WithValue(ctx, bypassKey{}, true)
}

func bypassed(ctx context.Context) bool { return bypassUsed.Load() && ctx.Value(bypassKey{}) != nil }

// onlyRemoves reports whether every write with ctx is a removal.
func (c *core) onlyRemoves(ctx context.Context) bool {
	return c.currentMode() == ModeOff || bypassed(ctx)
}

// countBypass counts a call that bypasses the cache for so many keys.
func (c *core) countBypass(ctx context.Context, keys int) {
	for range keys {
		c.events.Emit(ctx, event.Bypass, c.events.Start(), nil)
	}
}

// bypass returns the result of each key's producer.
func (c *core) bypass(ctx context.Context, req *load.Request, keys ...string) []load.Result {
	c.countBypass(ctx, len(keys))
	results := c.loads.Inline(ctx, keys, req)
	if len(keys) > 0 {
		load.OuterOf(ctx).Inherit(c.loads, keys[0], &results[0], req.Tags) // All that it has are the call's tags.
	}
	return results
}
