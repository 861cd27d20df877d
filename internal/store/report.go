package store

import (
	"context"

	"github.com/cached/cached/internal/clock"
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

func reportOf[V any](e *Entry[V]) Report {
	r := Report{Found: true, Kind: e.Kind, Claim: e.Claim}
	r.Made, r.Written, r.FreshUntil, r.ExpiresAt, r.KeepUntil = e.Made, e.Written, e.FreshUntil, e.ExpiresAt, e.KeepUntil
	for _, tag := range e.Tags {
		r.Tags = append(r.Tags, TagReport{Tag: tag})
	}
	return r
}

// Inspect finds nothing.
func (Noop[V]) Inspect(context.Context, string, Op) (Report, error) { return Report{}, nil }

// Inspect implements Entries.
func (s *Memory[V]) Inspect(_ context.Context, key string, _ Op) (Report, error) {
	e, now, _ := s.Peek(key, nil)
	if e == nil || (e.stored == nil && e.Deadline() <= now) {
		return Report{}, nil
	}
	r := reportOf(e)
	if r.Size = sizeof.Value(e.Payload()); e.stored != nil {
		r.Obstacle = OtherShape
	}
	return r, nil
}

// Inspect implements Entries.
func (s *Remote[V]) Inspect(ctx context.Context, key string, op Op) (Report, error) {
	result := s.guard.Get(ctx, s.prefix+key, op.Guard())
	if result.Err != nil || !result.Found {
		return Report{}, result.Err
	}
	e, obstacle, _ := s.format.parse(result.Value, clock.ReadWall()) // The obstacle stands for the error.
	w, _ := wire.Decode(result.Value)
	r := reportOf(e)
	r.Obstacle, r.Size, r.Codec, r.Version = obstacle, len(result.Value), w.Codec, w.Version
	return r, nil
}
