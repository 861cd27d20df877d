package cached

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/cached/cached/internal/coder"
	"github.com/cached/cached/internal/equal"
	"github.com/cached/cached/internal/load"
	"github.com/cached/cached/internal/store"
)

// copies says which values [Options.Copy] applies to.
type copies uint8

const (
	copyNone   copies = iota
	copyLoaded        // a hit is decoded for its caller alone
	copyAll
)

func newCopies(wanted, keepsLive bool) copies {
	switch {
	case !wanted:
		return copyNone
	case keepsLive:
		return copyAll
	default:
		return copyLoaded
	}
}

// isolate returns what to keep of a new entry, whose value its maker may go on to change.
func (c *core) isolate(e *store.Entry) (*store.Entry, error) {
	if c.copies != copyAll {
		return e, nil
	}
	return c.clone(e)
}

// deliver returns what the caller gets for a result: an entry with its value, if there is one, and its error.
func (c *core) deliver(r load.Result) (_ *store.Entry, err error) {
	if r.Source != load.Fallback {
		err = r.Err
	}
	fromLoad := r.Source == load.Loaded || r.Source == load.Shared
	shared := c.copies == copyAll || (c.copies == copyLoaded && fromLoad)
	if r.Entry == nil || !shared {
		return r.Entry, err
	}
	own, copyErr := c.clone(r.Entry)
	if errors.Is(copyErr, coder.ErrAltered) {
		return r.Entry, err // A value that is shared is better than one that is wrong.
	}
	return own, cmp.Or(err, named(c.name, copyErr))
}

func (c *core) clone(e *store.Entry) (*store.Entry, error) {
	own, err := c.values.clone(c.coder, e)
	if err != nil {
		return nil, fmt.Errorf("copy: %w", err)
	}
	return own, nil
}

// equal reports whether two entries have the same value. If the value's own Equal panics, they have not.
func (c *core) equal(a, b *store.Entry) bool {
	defer func() {
		if p := recover(); p != nil {
			c.events.Warn("a value's Equal method panicked", "panic", p)
		}
	}()
	return equal.Content(a.Value, b.Value)
}
