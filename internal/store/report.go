package store

import (
	"context"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/sizeof"
	"github.com/cached/cached/internal/wire"
)

// Report is what a backend holds for a key. Each store adds what it knows.
type Report struct {
	Found    bool
	Obstacle Obstacle
	Kind     Kind
	Claim    Claim
	Tags     []TagReport

	Made, Written, FreshUntil, ExpiresAt, KeepUntil clock.Time

	Size           int
	Codec, Version string
}

// TagReport is a tag of an entry, or one that its reader names.
type TagReport struct {
	wire.Tag
	Lacking, Invalidated, Marked bool
}

// Obstacle is a reason not to serve an entry, apart from its age.
type Obstacle uint8

// Each is documented where package cached exports it.
const (
	NoObstacle Obstacle = iota
	Corrupt
	OtherCodec
	OtherVersion
	OtherShape
	Invalidated
	Removing
)

func reportOf(e *Entry) Report {
	r := Report{
		Found: true, Kind: e.Kind, Claim: e.Claim,
		Made: e.Made, Written: e.Written, FreshUntil: e.FreshUntil, ExpiresAt: e.ExpiresAt, KeepUntil: e.KeepUntil(),
	}
	for _, tag := range e.Tags {
		r.Tags = append(r.Tags, TagReport{Tag: tag})
	}
	return r
}

// Inspect finds nothing.
func (Noop) Inspect(context.Context, journal.Watch, Op) (Report, error) { return Report{}, nil }

// Inspect implements Entries.
func (s *Memory) Inspect(_ context.Context, key journal.Watch, _ Op) (Report, error) {
	e, now, _ := s.Peek(key.Name(), nil)
	if e == nil || (e != foreign && e.Deadline() <= now) {
		return Report{}, nil
	}
	r := reportOf(e)
	r.Size = sizeof.Value(e.Payload())
	if e == foreign {
		r.Obstacle = OtherShape
	}
	return r, nil
}

// Inspect implements Entries.
func (s *Remote) Inspect(ctx context.Context, key journal.Watch, op Op) (Report, error) {
	result := s.guard.Get(ctx, s.prefix+key.Name(), op.Guard())
	if result.Err != nil || !result.Found {
		return Report{}, result.Err
	}
	e, obstacle, _ := s.format.parse(result.Value, clock.ReadWall()) // The obstacle stands for the error.
	var w wire.Entry
	if variants, err := wire.Variants(result.Value); err == nil {
		w = variants[max(s.format.ownOf(variants), 0)]
	}
	r := reportOf(e)
	r.Obstacle = obstacle
	r.Size = len(result.Value)
	r.Codec = w.Codec
	r.Version = w.Version
	return r, nil
}
