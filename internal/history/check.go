package history

import (
	"fmt"
	"time"
)

// Rules are the options of a fleet, and what its test knows of the network.
type Rules struct {
	Lease        bool // a write of a key beats the loads of other instances too
	Apart        bool // the instances have no backend in common
	StaleIfError time.Duration
	Jitter       float64

	// Rounding is how far a stored deadline may be off.
	Rounding time.Duration
	// Instant says that a call ends at the instant at which it gets its answer, as it does in virtual time.
	// A fallback or a previous value must then be good at the End of its read, and not only at the Begin.
	Instant bool

	// Unaware reports whether r may get v from a copy, because its instance may not yet
	// have heard of w, which has landed. Nil means that there are no copies.
	Unaware func(r Read, v Value, w Write) bool
	// Forgot reports whether the time of a tag's last write may have been lost during a span. Nil means never.
	Forgot func(tag string, during Span) bool
}

// Kind is a way for a read to be wrong.
type Kind string

// The kinds of fault.
const (
	Invented      Kind = "a call got a value that was never made for its key"
	Replaced      Kind = "a call saw a value that a write had already replaced"
	Marked        Kind = "a call got a value as fresh that had already been marked stale"
	RemovedSince  Kind = "a call fell back on a value that its instance had removed meanwhile"
	Overdue       Kind = "a value was served past its deadline"
	EarlyFallback Kind = "a value was a fallback before it had expired"
)

// Fault is a read that the cache's promises rule out.
type Fault struct {
	Kind   Kind
	Read   Read
	Value  Value
	Write  Write         // the write that rules the read out, if it is one
	Excess time.Duration // by how much a deadline was missed, if it is one
}

// String gives the fault and its evidence on one line.
func (f Fault) String() string {
	switch f.Kind {
	case Invented:
		return fmt.Sprintf("%s: %q for %s, from %v", f.Kind, f.Read.Value, f.Read.Key, f.Read)
	case Overdue, EarlyFallback:
		return fmt.Sprintf("%s: %s was made %v, and served by %v, which is off by %v",
			f.Kind, f.Value.ID, f.Value.Span, f.Read, f.Excess)
	}
	return fmt.Sprintf("%s: %s was made by instance %d %v, before %v, and served by %v",
		f.Kind, f.Value.ID, f.Value.By, f.Value.Span, f.Write, f.Read)
}

type checker struct {
	Rules
	writes    []Write
	values    map[string]Value         // by ID
	notFound  map[string][]Value       // by key
	firstSeen map[string]time.Duration // by ID
}

// Check returns a fault for each read of h that has one.
func Check(h History, rules Rules) []Fault {
	c := newChecker(h, rules)
	var faults []Fault
	for _, r := range h.Reads {
		if fault := c.check(r); fault != nil {
			faults = append(faults, *fault)
		}
	}
	return faults
}

func newChecker(h History, rules Rules) *checker {
	c := &checker{
		Rules:     rules,
		writes:    h.Writes,
		values:    map[string]Value{},
		notFound:  map[string][]Value{},
		firstSeen: map[string]time.Duration{},
	}
	for _, v := range h.Values {
		if v.NotFound {
			c.notFound[v.Key] = append(c.notFound[v.Key], v)
		} else {
			c.values[v.ID] = v
		}
	}
	for _, r := range h.Reads {
		if seen, known := c.firstSeen[r.Value]; !known || r.End < seen {
			c.firstSeen[r.Value] = r.End
		}
	}
	return c
}

func (c *checker) check(r Read) *Fault {
	if r.Value == "" {
		return c.checkNotFound(r)
	}
	v, made := c.values[r.Value]
	if !made || v.Key != r.Key {
		return &Fault{Kind: Invented, Read: r}
	}
	return c.checkValue(r, v)
}

// checkNotFound accepts any producer's answer that would do, since such answers cannot be told apart.
func (c *checker) checkNotFound(r Read) *Fault {
	fault := &Fault{Kind: Invented, Read: r}
	for _, v := range c.notFound[r.Key] {
		if v.End > r.End {
			continue
		}
		own := c.checkValue(r, v)
		if own == nil {
			return nil
		}
		if v.Begin >= fault.Value.Begin {
			fault = own // The newest is the likeliest to have been served.
		}
	}
	return fault
}

func (c *checker) checkValue(r Read, v Value) *Fault {
	if fault := c.checkOrder(r, v); fault != nil {
		return fault
	}
	return c.checkAge(r, v)
}
