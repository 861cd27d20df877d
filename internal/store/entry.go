package store

import (
	"reflect"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/journal"
	"github.com/cached/cached/internal/wire"
)

// linger keeps a placeholder past its claim, so that a holder whose renewal
// came late can still store its result if nobody has taken the key.
const linger = time.Minute

// Entry is what a store holds for a key. It never changes once it is shared.
type Entry struct {
	FreshUntil clock.Time
	ExpiresAt  clock.Time
	Made       clock.Time // when its producer started; LongAgo if not known
	Written    clock.Time // when it was stored; likewise
	*Extras               // never nil in an entry that is shared
	Value      any        // a pointer to a value of the cache's type, which only package cached knows
}

// Extras are what most entries lack or have in common, kept apart so that entries stay small.
type Extras struct {
	Kind            Kind
	StaleIfError    time.Duration
	OwnStaleIfError bool // it goes to the server with the entry, in place of each reader's
	Tags            []wire.Tag
	Claim           Claim
	Seen            []wire.Tag // the versions that Tags had when it was read, if they differ
	// Lag is the write that came so shortly before the load that the origin may have given the old
	// value, or one that it is built from. The entry's deadlines have been cut to the end of
	// ReplicaLag, and after a removal it is no fallback.
	Lag    journal.Change
	Shared bool // the key also had a value of another version, shape or codec

	// For a swap, what the entry stands for in its store.
	raw    []byte
	stored *Entry
}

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
	Token  string
	Until  clock.Time
	Marked bool // the key has been marked stale since, so the holder's result will be stale too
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
func NewPlaceholder(x Extras) *Entry {
	x.Kind = Placeholder
	return &Entry{
		FreshUntil: clock.LongAgo, ExpiresAt: clock.LongAgo, Made: clock.LongAgo, Written: clock.LongAgo, Extras: &x,
	}
}

// State returns how e, which may be nil, may be served at a time.
func (e *Entry) State(now clock.Time) State {
	switch {
	case e == nil || now >= e.ExpiresAt:
		return Missing
	case now >= e.FreshUntil:
		return Stale
	default:
		return Fresh
	}
}

// KeepUntil is when the entry is of no more use.
func (e *Entry) KeepUntil() clock.Time {
	if e.Kind != HasValue || e.Lag == journal.Removed {
		return e.ExpiresAt
	}
	return e.ExpiresAt.Add(e.StaleIfError)
}

// Kept reports whether e has a value, if only one to serve when a load fails.
func (e *Entry) Kept(now clock.Time) bool {
	return e != nil && e.Kind == HasValue && now < e.KeepUntil()
}

// Claimed reports whether e has a claim that has not lapsed.
func (e *Entry) Claimed(now clock.Time) bool { return e.Token() != "" && now < e.Claim.Until }

// Token returns the token of e's claim, or "".
func (e *Entry) Token() string {
	if e == nil {
		return ""
	}
	return e.Claim.Token
}

// TagNames returns the names of e's tags.
func (e *Entry) TagNames() []string {
	if e == nil || len(e.Tags) == 0 {
		return nil
	}
	names := make([]string, len(e.Tags))
	for i, tag := range e.Tags {
		names[i] = tag.Name
	}
	return names
}

// Hidden returns a placeholder with a claim, or none, that a swap takes for e.
func (e *Entry) Hidden(claim Claim) *Entry {
	if e == foreign {
		return e
	}
	hidden := NewPlaceholder(Extras{Claim: claim, raw: e.raw, stored: e.original()})
	hidden.Written = e.Written
	return hidden
}

// StaleAt returns e as stale from now on, in a form that a swap takes for e.
func (e *Entry) StaleAt(now clock.Time) *Entry {
	if e.Kind != HasValue {
		return e.Hidden(e.Claim) // Nothing would refresh it.
	}
	next := *e
	x := *e.Extras
	x.stored = e.original()
	next.FreshUntil = min(e.FreshUntil, now)
	next.Extras = &x
	return &next
}

// Marked returns what to store in place of e, a load's result, if its key was marked stale during the load.
// That is nil unless e has a value. It is stale on any host's clock.
func (e *Entry) Marked() *Entry {
	if e == nil || e.Kind != HasValue {
		return nil
	}
	next := *e
	next.FreshUntil = min(e.FreshUntil, clock.Now().Add(-Skew))
	return &next
}

// WithClaim returns e's value or its "not found", if that still holds, under a claim or under none.
// A placeholder gets tags, so that invalidating one of them voids the claim.
func (e *Entry) WithClaim(claim Claim, tags []wire.Tag) *Entry {
	switch {
	case e != nil && e.Kind != Placeholder && clock.Now() < e.KeepUntil():
		next := *e
		next.Extras = e.lasting()
		next.Claim = claim
		next.raw = e.raw
		return &next
	case claim.Token != "":
		return NewPlaceholder(Extras{Claim: claim, Tags: tags})
	default:
		return nil
	}
}

// Copy returns e without what only a swap needs.
func (e *Entry) Copy() Entry {
	c := *e
	if e.raw != nil || e.stored != nil {
		c.Extras = e.lasting()
	}
	return c
}

// lasting returns a copy of x without what it has from one read.
func (x *Extras) lasting() *Extras {
	return &Extras{
		Kind:            x.Kind,
		StaleIfError:    x.StaleIfError,
		OwnStaleIfError: x.OwnStaleIfError,
		Tags:            x.Tags,
		Claim:           x.Claim,
		Lag:             x.Lag,
	}
}

// original returns the entry that a table holds for e, or nil if it has none of this cache's.
func (e *Entry) original() *Entry {
	switch {
	case e == nil, e == foreign:
		return nil
	case e.stored != nil:
		return e.stored
	default:
		return e
	}
}

// Deadline is when a store may drop the entry.
func (e *Entry) Deadline() clock.Time {
	switch {
	case e.Claim.Token == "":
		return e.KeepUntil()
	case e.Kind == Placeholder:
		return e.Claim.Until.Add(linger)
	default:
		return max(e.KeepUntil(), e.Claim.Until)
	}
}

// Payload is what a bound in bytes measures.
func (e *Entry) Payload() any {
	if e.Kind != HasValue {
		return nil
	}
	return reflect.ValueOf(e.Value).Elem().Interface()
}
