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
	if late := at - born - c.lifetime(r, v); late > c.Rounding {
		return &Fault{Kind: Overdue, Read: r, Value: v, Excess: late}
	}
	end := cmp.Or(v.ExpireAt, Never)
	if r.Source == Awaited || r.Source == Unknown {
		end = max(end, v.Done) // Those who wait for a load get its result, however late it is.
	}
	if late := at - end; late > c.Rounding {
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

// lifetime is how long v may be served to r.
func (c *checker) lifetime(r Read, v Value) time.Duration {
	source := r.Source
	expire := cmp.Or(v.Expire, Never)
	switch {
	case source == Fresh:
		return min(cmp.Or(v.FreshFor, Never), expire)
	case source == Cached, source == Awaited, v.NotFound:
		return expire
	}
	kept := c.StaleIfError
	if v.StaleIfError != nil {
		kept = *v.StaleIfError
	}
	if r.StaleIfError != nil {
		kept = min(kept, *r.StaleIfError)
	}
	return expire + kept
}
