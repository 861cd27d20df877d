package history

import (
	"cmp"
	"time"
)

// checkAge checks that nothing has moved the deadlines of v.
func (c *checker) checkAge(r Read, v Value) *Fault {
	at := r.Begin
	if c.Instant && r.Source == Fallback {
		at = r.End
	}
	// The lifetimes of a value have begun by the time that a call gets it.
	born := v.Done
	if !v.NotFound {
		born = min(born, c.firstSeen[v.ID])
	}
	if late := at - born - c.lifetime(r.Source, v); late > c.Rounding {
		return &Fault{Kind: Overdue, Read: r, Value: v, Excess: late}
	}
	if r.Source != Fallback || r.Nested {
		return nil
	}
	shortest := time.Duration(float64(cmp.Or(v.Expire, Never)) * (1 - c.Jitter))
	if early := v.Begin + shortest - r.End; early > c.Rounding {
		return &Fault{Kind: EarlyFallback, Read: r, Value: v, Excess: early}
	}
	return nil
}

// lifetime is how long v may be served from a source.
func (c *checker) lifetime(source Source, v Value) time.Duration {
	expire := cmp.Or(v.Expire, Never)
	switch {
	case source == Fresh:
		return min(cmp.Or(v.FreshFor, Never), expire)
	case source == Cached, source == Awaited, v.NotFound:
		return expire
	}
	return expire + c.StaleIfError
}
