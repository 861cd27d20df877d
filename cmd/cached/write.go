package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/detach"
)

// change is the report of a write that has landed.
type change struct {
	Cache   string   `json:"cache"`
	Group   string   `json:"group,omitzero"` // of Tags
	Did     string   `json:"did"`
	Keys    []string `json:"keys,omitzero"`
	Absent  []string `json:"absent,omitzero"` // those of Keys that had no entry just before, in the same order
	Tags    []string `json:"tags,omitzero"`
	Evicted bool     `json:"evicted"`
	outcome
}

func (r *change) lines() (lines []string) {
	absent := r.Absent
	for _, key := range r.Keys {
		if len(absent) > 0 && absent[0] == key {
			absent = absent[1:]
			lines = append(lines, fmt.Sprintf("key %q had no entry", key))
		} else {
			lines = append(lines, fmt.Sprintf("key %q %s", key, r.Did))
		}
	}
	where := ""
	if r.Group != "" {
		where = fmt.Sprintf(" in group %q", r.Group)
	}
	for _, tag := range r.Tags {
		lines = append(lines, fmt.Sprintf("tag %q %s%s", tag, r.Did, where))
	}
	if lines == nil {
		lines = []string{fmt.Sprintf("cache %q %s", r.Cache, r.Did)}
	}
	if r.Evicted {
		lines = append(lines, "near copies evicted")
	}
	return lines
}

// writer is a method of the library that changes keys or tags.
type writer func(*cache, context.Context, ...string) error

func (c *command) unset(ctx context.Context) (report, error) {
	return c.writeKeys(ctx, "removed", (*cache).UnsetMany)
}

func (c *command) invalidate(ctx context.Context) (report, error) {
	return c.writeTags(ctx, "invalidated", (*cache).InvalidateTags)
}

func (c *command) stale(ctx context.Context) (report, error) {
	if c.tags {
		return c.writeTags(ctx, "marked stale", (*cache).MarkTagsStale)
	}
	return c.writeKeys(ctx, "marked stale", (*cache).MarkStale)
}

func (c *command) writeKeys(ctx context.Context, did string, write writer) (report, error) {
	t, err := c.open()
	if err != nil {
		return nil, err
	}
	defer t.close()
	r := &change{Did: did, Keys: c.operands}
	names := make([]string, len(c.operands))
	for i, key := range r.Keys {
		names[i] = t.stored(key)
	}
	// This read only informs. A key that it misses is written all the same, since a near copy may outlive its entry.
	for i, old := range c.fetch(ctx, t, names...) {
		if old.Err == nil && !old.Found {
			r.Absent = append(r.Absent, r.Keys[i])
		}
	}
	if c.verbName == "stale" && c.file == "" {
		c.note("Without -config, a marked entry is not kept past its expiry for StaleIfError, " +
			"and one from Node.js loses its TTL.")
	}
	return c.write(ctx, t, r, write)
}

func (c *command) writeTags(ctx context.Context, did string, write writer) (report, error) {
	t, err := c.open()
	if err != nil {
		return nil, err
	}
	defer t.close()
	if c.file == "" {
		c.note("Without -config, the entries' lifetime is not known, so each tag's record gets no expiry.")
	}
	if c.file == "" && c.group == "" {
		c.note("If the cache is in a group, this does not reach it: give -group.")
	}
	return c.write(ctx, t, &change{Did: did, Group: t.service.Group, Tags: c.operands}, write)
}

func (c *command) clear(ctx context.Context) (report, error) {
	t, err := c.open()
	if err != nil {
		return nil, err
	}
	defer t.close()
	if _, ok := t.backend.(backend.PrefixDeleter); !ok {
		return nil, badInput(errors.New("memcached cannot list a cache's keys: " +
			"invalidate a tag that is in the cache's Options.Tags"))
	}
	which := fmt.Sprintf("%q", t.name)
	if t.service.Prefix != "" {
		which += fmt.Sprintf(" under the prefix %q", t.service.Prefix)
	}
	if !c.yes && !c.confirm(ctx, fmt.Sprintf("Remove every key of %s on %s? [y/N] ", which, t.server)) {
		return nil, errors.New("nothing was cleared: answer y, or give -yes")
	}
	return c.write(ctx, t, &change{Did: "cleared"}, func(cache *cache, ctx context.Context, _ ...string) error {
		return cache.Clear(ctx)
	})
}

func (c *command) confirm(ctx context.Context, question string) bool {
	c.sayNotes() // One may be that the name is mistyped.
	_, _ = fmt.Fprint(c.stderr, escape(question))
	answer, err := detach.Do(ctx, func() (string, error) { return bufio.NewReader(c.stdin).ReadString('\n') })
	if err != nil {
		_, _ = fmt.Fprintln(c.stderr)
	}
	return slices.Contains([]string{"y", "yes"}, strings.ToLower(strings.TrimSpace(answer)))
}

// write makes a change as an instance with a near tier would, whether or not the service is known to have one.
func (c *command) write(ctx context.Context, t *target, r *change, write writer) (report, error) {
	// A failed eviction does not fail a write of the library's: only an observer hears of it.
	failures := make(chan error, 1)
	opts := c.options(t)
	opts.Near.MaxEntries = 1
	opts.Observer.OnEvent = func(_ context.Context, event cached.Event) {
		if event.Kind == cached.EventBackendError {
			select {
			case failures <- event.Err:
			default:
			}
		}
	}
	err := t.use(opts, func(cache *cache) error { return write(cache, ctx, c.operands...) })
	if exitCode(err) == exitBadInput {
		return nil, err
	}
	if err != nil {
		return nil, fmt.Errorf("%s: the write may not have landed: %w", t.server, err)
	}
	r.Cache = t.name
	if _, ok := t.backend.(backend.Broadcaster); !ok {
		c.note("memcached cannot carry evictions: a service with a near tier may serve its copies until Near.For.")
		return r, nil
	}
	select {
	case err = <-failures:
	default:
		err = ctx.Err() // An eviction that is interrupted counts as no failure of the backend's.
	}
	if err != nil {
		err = fmt.Errorf("the write landed, but near copies may be served until Near.For: %w", err)
		return r, exitError{err, exitNotEvicted}
	}
	r.Evicted = true
	return r, nil
}
