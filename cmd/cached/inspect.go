package main

import (
	"context"
	"fmt"
	"time"

	"github.com/cached/cached"
)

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
	rows := [][]string{
		{"key", fmt.Sprintf("%q in %q", r.Key, r.Cache)},
		{"state", fmt.Sprintf("%s: %s", r.State, reasons[r.State])},
	}
	add := func(when bool, name, text string) {
		if when {
			rows = append(rows, []string{name, text})
		}
	}
	hasValue := r.Codec != ""
	add(hasValue || !r.Written.IsZero(), "written", formatTime(r.Written, "not recorded"))
	add(hasValue, "fresh until", formatTime(r.FreshUntil, "no limit"))
	add(hasValue || !r.ExpiresAt.IsZero(), "expires", formatTime(r.ExpiresAt, "no time in the entry"))
	add(!r.LeaseUntil.IsZero(), "lease until", formatTime(r.LeaseUntil, ""))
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

func formatTime(t time.Time, none string) string {
	switch left := time.Until(t).Round(time.Second); {
	case t.IsZero():
		return none
	case t.After(time.Now()):
		return fmt.Sprintf("%s (in %v)", t.Format(time.RFC3339), left)
	default:
		return fmt.Sprintf("%s (%v ago)", t.Format(time.RFC3339), -left)
	}
}
