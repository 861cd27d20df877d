package store

import (
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/live"
	"github.com/cached/cached/internal/wire"
)

// linger keeps a placeholder past its claim, so that a holder whose renewal
// came late can still store its result if nobody has taken the key.
const linger = time.Minute

// Entry is what a store holds for a key. It never changes once it is shared.
type Entry[V any] struct {
	FreshUntil    clock.Time
	ExpiresAt     clock.Time
	KeepUntil     clock.Time // the value may stand in for a failed load until then
	*Extras                  // never nil
	Value         V
	Made, Written clock.Time // when its producer started, and when it was stored; LongAgo if not known
}

// Extras are what most entries lack, kept apart so that those stay small.
type Extras struct {
	Kind  Kind
	Tags  []wire.Tag
	Claim Claim
	Seen  []wire.Tag // the versions that Tags had when it was read, if they differ

	// For a swap, what the entry stands for in its store.
	raw    []byte
	stored live.Item
}

// Plain is the extras of an entry that has none.
var Plain = &Extras{}

// Kind is what an entry holds.
type Kind uint8

// The kinds of entry.
const (
	HasValue    Kind = iota
	NotFound         // it remembers that the key has no value
	Placeholder      // it reads as missing, but can carry a claim and be swapped
)

// Claim marks an entry as being loaded. It lives inside the entry, so whatever
// replaces or removes the entry also takes the claim from its holder.
type Claim struct {
	Token string
	Until clock.Time
}

// State is how an entry may be served.
type State uint8

// The states of an entry.
const (
	Missing State = iota
	Stale
	Fresh
)

// NewPlaceholder returns an entry with no value.
func NewPlaceholder[V any](x Extras) *Entry[V] {
	x.Kind = Placeholder
	return &Entry[V]{FreshUntil: clock.LongAgo, ExpiresAt: clock.LongAgo, KeepUntil: clock.LongAgo, Made: clock.LongAgo, Written: clock.LongAgo, Extras: &x}
}

// State returns how e, which may be nil, may be served at a time.
func (e *Entry[V]) State(now clock.Time) State {
	switch {
	case e == nil || now >= e.ExpiresAt:
		return Missing
	case now >= e.FreshUntil:
		return Stale
	default:
		return Fresh
	}
}

// Kept reports whether e has a value, if only one to serve when a load fails.
func (e *Entry[V]) Kept(now clock.Time) bool {
	return e != nil && e.Kind == HasValue && now < e.KeepUntil
}

// Claimed reports whether e has a claim that has not lapsed.
func (e *Entry[V]) Claimed(now clock.Time) bool { return e.Token() != "" && now < e.Claim.Until }

// Token returns the token of e's claim, or "".
func (e *Entry[V]) Token() string {
	if e == nil {
		return ""
	}
	return e.Claim.Token
}

// Hidden returns a placeholder with a claim, or none, that a swap takes for e.
func (e *Entry[V]) Hidden(claim Claim) *Entry[V] {
	return NewPlaceholder[V](Extras{Claim: claim, raw: e.raw, stored: e.item()})
}

// StaleAt returns e as stale from now on, in a form that a swap takes for e.
func (e *Entry[V]) StaleAt(now clock.Time) *Entry[V] {
	if e.Kind != HasValue {
		return e.Hidden(e.Claim) // Nothing would refresh it.
	}
	next, x := *e, *e.Extras
	next.FreshUntil, next.Extras, x.stored = min(e.FreshUntil, now), &x, e.item()
	return &next
}

// WithClaim returns e's value, if it still has one, under a claim or under none.
// A placeholder gets tags, so that invalidating one of them voids the claim.
func (e *Entry[V]) WithClaim(claim Claim, tags []wire.Tag) *Entry[V] {
	switch {
	case e.Kept(clock.Now()):
		next := *e
		next.Extras = &Extras{Claim: claim, Tags: e.Tags, raw: e.raw}
		return &next
	case claim.Token != "":
		return NewPlaceholder[V](Extras{Claim: claim, Tags: tags})
	default:
		return nil
	}
}

// Copy returns e without what only a swap needs.
func (e *Entry[V]) Copy() Entry[V] {
	c := *e
	if e.raw != nil || e.stored != nil {
		c.Extras = &Extras{Kind: e.Kind, Tags: e.Tags, Claim: e.Claim}
	}
	return c
}

// item returns what a table holds for e.
func (e *Entry[V]) item() live.Item {
	switch {
	case e == nil:
		return nil
	case e.stored != nil:
		return e.stored
	default:
		return e
	}
}

// Deadline is when a store may drop the entry.
func (e *Entry[V]) Deadline() clock.Time {
	switch {
	case e.Claim.Token == "":
		return e.KeepUntil
	case e.Kind == Placeholder:
		return e.Claim.Until.Add(linger)
	default:
		return max(e.KeepUntil, e.Claim.Until)
	}
}

// Payload is what a bound in bytes measures.
func (e *Entry[V]) Payload() any {
	if e.Kind != HasValue {
		return nil
	}
	return e.Value
}
