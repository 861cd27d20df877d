package main

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/cached/cached"
)

const fleetSize = 8

// alone runs the phases of one instance.
func (d *demo) alone(ctx context.Context) error {
	one, err := d.open(1, d.opts)
	if err != nil {
		return err
	}
	if err := one[0].Unset(ctx, key); err != nil {
		return err // GetOrElse would hide that the backend is down.
	}
	d.burst(ctx, "no cache", nil)
	d.burst(ctx, "cold", one, key)
	d.burst(ctx, "fresh", one, key)
	for _, phase := range []string{"stale", "origin down"} {
		if err := one[0].Set(ctx, key, Kitten{Name: "Old Tom"}, cached.FreshFor(time.Millisecond)); err != nil {
			return err
		}
		time.Sleep(2 * time.Millisecond)
		d.origin.down.Store(phase == "origin down")
		d.burst(ctx, phase, one, key)
	}
	d.origin.down.Store(false)
	return nil
}

// protected runs the phases in which sharing one key's load is not enough.
func (d *demo) protected(ctx context.Context) error {
	opts := d.opts
	opts.MaxLoads = cmp.Or(opts.MaxLoads, 25)
	opts.StaleIfError = cmp.Or(opts.StaleIfError, time.Hour)
	opts.SoftTimeout = cmp.Or(opts.SoftTimeout, 50*time.Millisecond)
	one, err := d.open(1, opts)
	if err != nil {
		return err
	}

	// Each key needs a load of its own, and MaxLoads has them take turns.
	d.burst(ctx, "cold start", one, litter...)

	// The value has expired, and callers fall back on it after SoftTimeout.
	if err := one[0].Set(ctx, key, Kitten{Name: "Old Tom"}, cached.Expire(time.Millisecond)); err != nil {
		return err
	}
	time.Sleep(2 * time.Millisecond)
	d.origin.slow.Store(true)
	d.burst(ctx, "slow origin", one, key)
	d.origin.slow.Store(false)
	return nil
}

// together runs the phases of a fleet. Its instances share nothing but the server, as processes would.
func (d *demo) together(ctx context.Context) error {
	plain := d.opts
	plain.Lease = 0
	plain.Near = cached.Near{}
	plain.Tags = []string{"pets"}
	leased := plain
	leased.Lease = cmp.Or(d.opts.Lease, 5*time.Second)
	near := leased
	near.Near = cached.Near{MaxEntries: 100}

	unset := func(c *cache) error { return c.Unset(ctx, key) }
	for _, phase := range []struct {
		name    string
		opts    cached.Options
		prepare func(*cache) error
	}{
		{"fleet of 8, cold", plain, unset},
		{"fleet, lease, cold", leased, unset},
		{"fleet, lease, tag invalidated", leased, func(c *cache) error { return c.InvalidateTags(ctx, "pets") }},
		{"fleet, lease, cleared", leased, func(c *cache) error { return c.Clear(ctx) }},
		{"fleet, near", near, func(*cache) error { return nil }},
	} {
		fleet, err := d.open(fleetSize, phase.opts)
		if err == nil {
			err = phase.prepare(fleet[0])
		}
		if errors.Is(err, errors.ErrUnsupported) {
			continue // memcached has no Clear.
		}
		if err != nil {
			return err
		}
		for _, c := range fleet {
			_, _, _ = c.Get(ctx, key) // This connects, and fills a near tier.
		}
		d.burst(ctx, phase.name, fleet, key)
	}
	return nil
}
