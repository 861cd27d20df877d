package cached

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/cached/cached/internal/coder"
	"github.com/cached/cached/internal/load"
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

// isolate returns what to keep of a value that its maker may go on to change.
func (c *Cache[V]) isolate(value V) (V, error) {
	if c.copies != copyAll {
		return value, nil
	}
	return c.clone(value)
}

// deliver returns what the caller gets for a result.
func (c *Cache[V]) deliver(r load.Result[V]) (value V, err error) {
	if r.Source != load.Fallback {
		err = r.Err
	}
	switch {
	case r.Entry == nil:
		return value, err
	case c.copies == copyNone, c.copies == copyLoaded && r.Source != load.Loaded && r.Source != load.Shared:
		return r.Entry.Value, err
	}
	value, copyErr := c.clone(r.Entry.Value)
	if errors.Is(copyErr, coder.ErrAltered) {
		return r.Entry.Value, err // A value that is shared is better than one that is wrong.
	}
	return value, cmp.Or(err, named(c.name, copyErr))
}

func (c *Cache[V]) clone(value V) (V, error) {
	clone, err := c.coder.Clone(value)
	if err != nil {
		var zero V
		return zero, fmt.Errorf("copy: %w", err)
	}
	return clone, nil
}
