package main

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"slices"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/wire"
)

// entry is what a server holds for a key, and the library's judgement of it.
type entry struct {
	cached.EntryInfo
	stored wire.Entry
}

// view is a backend that reads through a function. It has no optional capability, so every read does.
type view struct {
	backend.Backend
	read func(ctx context.Context, key string) backend.Result
}

func (v view) Get(ctx context.Context, key string) ([]byte, bool, error) {
	r := v.read(ctx, key)
	return r.Value, r.Found, r.Err
}

// likeliest returns the newest variant that has the service's version and codec, or else the newest of all.
func (t *target) likeliest(variants []wire.Entry) wire.Entry {
	fitting := slices.DeleteFunc(slices.Clone(variants), func(v wire.Entry) bool {
		otherVersion := t.service.Version != "" && v.Version != t.service.Version
		otherCodec := t.service.Codec != nil && v.Value != nil && v.Codec != t.service.Codec.Name()
		return otherVersion || otherCodec
	})
	if len(fitting) == 0 {
		fitting = variants
	}
	return slices.MaxFunc(fitting, func(a, b wire.Entry) int { return cmp.Compare(a.Written, b.Written) })
}

// lookUp reads the key once, so that the value and the judgement are of the same entry.
func (c *command) lookUp(ctx context.Context, key string) (e entry, _ error) {
	t, err := c.open()
	if err != nil {
		return e, err
	}
	defer t.close()
	raw := c.fetch(ctx, t, t.stored(key))[0]
	if raw.Err != nil {
		return e, fmt.Errorf("%s: %w", t.server, raw.Err)
	}
	variants, _ := wire.Variants(raw.Value) // Inspect reports an entry that is corrupt.
	if len(variants) > 0 {
		e.stored = t.likeliest(variants)
	}
	if len(variants) > 1 {
		raw.Value = e.stored.Encode()
		c.note(fmt.Sprintf("The key holds %d entries, for services that differ in version, codec or type. "+
			"This is the newest that fits.", len(variants)))
	}

	opts := c.options(t)
	opts.Backend = view{t.backend, func(ctx context.Context, name string) backend.Result {
		if name == t.stored(key) {
			return raw
		}
		return c.fetch(ctx, t, name)[0]
	}}
	// Where the file is silent, the service's code may have set these.
	opts.Version, opts.Codec = cmp.Or(t.service.Version, e.stored.Version), passThrough(cmp.Or(e.stored.Codec, wire.JSON))
	if t.service.Codec != nil {
		opts.Codec = passThrough(t.service.Codec.Name())
	}
	err = t.use(opts, func(cache *cache) (err error) {
		e.EntryInfo, err = cache.Inspect(ctx, key)
		return err
	})
	if t.service.Mode != cached.ModeOn {
		c.note(fmt.Sprintf("The file's mode is %s, in which the service serves nothing from the cache.", t.service.Mode))
	}
	if e.State == cached.EntryInvalidated && c.file == "" && c.group == "" {
		c.note("If the cache is in a group, give -group: without it the records of its tags seem lost.")
	}
	if e.State == cached.EntryOtherShape {
		e.State = cached.EntryCorrupt // Plain bytes fit every shape, unless they cannot be decoded at all.
	}
	return e, err
}

var reasons = map[cached.EntryState]string{
	cached.EntryAbsent:       "the server has no entry, so a read loads it",
	cached.EntryFresh:        "it is served, and a read starts no refresh",
	cached.EntryStale:        "it is served, and a read refreshes it",
	cached.EntryNotFound:     "the origin had no value, and a read gets ErrNotFound",
	cached.EntryKept:         "it has expired, and is served only if its load fails or passes SoftTimeout",
	cached.EntryExpired:      "it has no value to serve, so a read loads it",
	cached.EntryLoading:      "it has no value, only the lease of a process that set out to load it",
	cached.EntryInvalidated:  "a tag was invalidated or its record is lost, so a read loads it",
	cached.EntryOtherCodec:   "the file names another codec, so a read loads it",
	cached.EntryOtherVersion: "the file names another version, so a read loads it",
	cached.EntryCorrupt:      "it cannot be decoded, so a read loads it",
}

// inspection is the report of inspect. A time that is never, or not known, is left out.
type inspection struct {
	Cache      string            `json:"cache"`
	Key        string            `json:"key"`
	Found      bool              `json:"found"`
	State      cached.EntryState `json:"state"`
	Written    time.Time         `json:"written,omitzero"`
	FreshUntil time.Time         `json:"freshUntil,omitzero"`
	ExpiresAt  time.Time         `json:"expiresAt,omitzero"`
	LeaseUntil time.Time         `json:"leaseUntil,omitzero"`
	Size       int               `json:"size,omitzero"`
	Codec      string            `json:"codec,omitzero"`
	Compressed bool              `json:"compressed,omitzero"`
	Version    string            `json:"version,omitzero"`
	Tags       []tag             `json:"tags,omitzero"`
	outcome
}

type tag struct {
	Name        string `json:"name"`
	Invalidated bool   `json:"invalidated"`
	MarkedStale bool   `json:"markedStale"`
}

func (c *command) inspect(ctx context.Context) (report, error) {
	key := c.operands[0]
	e, err := c.lookUp(ctx, key)
	if err != nil {
		return nil, err
	}
	r := &inspection{
		Cache: c.name, Key: key, Found: e.Found, State: e.State,
		Written: timeOf(e.stored.Written), ExpiresAt: timeOf(e.stored.ExpiresAt),
		Size: e.Size, Codec: e.Codec, Compressed: e.stored.Compressed, Version: e.Version,
	}
	if e.stored.Value != nil {
		r.FreshUntil = timeOf(e.stored.FreshUntil)
	}
	if e.stored.Claim != "" {
		r.LeaseUntil = timeOf(e.stored.ClaimUntil)
	}
	for _, info := range e.Tags {
		r.Tags = append(r.Tags, tag(info))
	}
	if !e.Found {
		return r, exitError{fmt.Errorf("there is no entry for %q", key), exitMiss}
	}
	if c.file == "" && e.State == cached.EntryExpired && e.stored.Value != nil {
		c.note("A service with StaleIfError may still serve it when a load fails. With -config the command can tell.")
	}
	return r, nil
}

// timeOf takes a time past the year 9999, which JSON's times cannot hold, for never.
func timeOf(unixMilli int64) time.Time {
	if t := time.UnixMilli(unixMilli).UTC(); unixMilli != 0 && t.Year() <= 9999 {
		return t
	}
	return time.Time{}
}

func (r *inspection) lines() []string {
	rows := [][]string{{"key", fmt.Sprintf("%q in %q", r.Key, r.Cache)}, {"state", fmt.Sprintf("%s: %s", r.State, reasons[r.State])}}
	add := func(when bool, name, text string) {
		if when {
			rows = append(rows, []string{name, text})
		}
	}
	hasValue := r.Codec != ""
	add(hasValue || !r.Written.IsZero(), "written", moment(r.Written, "not recorded"))
	add(hasValue, "fresh until", moment(r.FreshUntil, "no limit"))
	add(hasValue || !r.ExpiresAt.IsZero(), "expires", moment(r.ExpiresAt, "no time in the entry"))
	add(!r.LeaseUntil.IsZero(), "lease until", moment(r.LeaseUntil, ""))
	add(r.Found, "size", fmt.Sprint(r.Size, " bytes"))
	add(hasValue && !r.Compressed, "codec", r.Codec)
	add(hasValue && r.Compressed, "codec", r.Codec+", compressed")
	add(r.Version != "", "version", fmt.Sprintf("%q", r.Version))
	for _, tag := range r.Tags {
		add(tag.Invalidated, "tag", fmt.Sprintf("%q, invalidated", tag.Name))
		add(tag.MarkedStale, "tag", fmt.Sprintf("%q, marked stale", tag.Name))
		add(!tag.Invalidated && !tag.MarkedStale, "tag", fmt.Sprintf("%q", tag.Name))
	}
	return table(rows)
}

func moment(t time.Time, none string) string {
	switch left := time.Until(t).Round(time.Second); {
	case t.IsZero():
		return none
	case t.After(time.Now()):
		return fmt.Sprintf("%s (in %v)", t.Format(time.RFC3339), left)
	default:
		return fmt.Sprintf("%s (%v ago)", t.Format(time.RFC3339), -left)
	}
}

// value is the report of get. It has Value if the codec is JSON, and otherwise Text and Bytes.
type value struct {
	Cache string            `json:"cache"`
	Key   string            `json:"key"`
	State cached.EntryState `json:"state"`
	Codec string            `json:"codec,omitzero"`
	Value json.RawMessage   `json:"value,omitzero"`
	Text  string            `json:"text,omitzero"`
	Bytes []byte            `json:"base64,omitzero"`
	outcome
}

func (c *command) get(ctx context.Context) (report, error) {
	key := c.operands[0]
	e, err := c.lookUp(ctx, key)
	if err != nil {
		return nil, err
	}
	r := &value{Cache: c.name, Key: key, State: e.State, Codec: e.Codec}
	if e.State != cached.EntryFresh && e.State != cached.EntryStale {
		return r, exitError{fmt.Errorf("no value for %q: %s: %s", key, e.State, reasons[e.State]), exitMiss}
	}
	data, err := e.stored.Plain()
	if err != nil {
		return nil, err
	}
	if e.Codec == wire.JSON {
		r.Value = data
	} else {
		r.Text, r.Bytes = describe(e.Codec, data), append([]byte{}, data...)
	}
	return r, nil
}

func (r *value) lines() []string {
	switch {
	case r.Value != nil:
		return indented(r.Value)
	case r.Bytes != nil:
		return []string{r.Text}
	}
	return nil
}
