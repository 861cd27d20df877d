package sim

import (
	"bytes"
	"context"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/ownbackend"
)

// Half of the servers that are like Redis get simultaneous writes in one trip, as ours do. The others stand for a user's.
func init() {
	ownbackend.Register(func(c *conn) ownbackend.Set {
		if c.seed%2 == 0 {
			return ownbackend.Set{}
		}
		return ownbackend.Set{WriteMany: c.writeMany}
	})
}

func (c *conn) writeMany(ctx context.Context, writes []ownbackend.Write) []ownbackend.Written {
	keys := make([]string, len(writes))
	own := make([]ownbackend.Write, len(writes))
	for i, w := range writes {
		keys[i] = c.bare(w.Key)
		item := backend.Item{Key: keys[i], Value: bytes.Clone(w.Value), TTL: w.TTL}
		own[i] = ownbackend.Write{Verb: w.Verb, Item: item, Old: bytes.Clone(w.Old)}
	}
	swapped := make([]bool, len(writes))
	errs := c.each(ctx, keys, func(r request, i int) (err error) {
		if own[i].Verb != ownbackend.Swap {
			return c.putLocked(r, own[i].Item, false)
		}
		swapped[i], err = c.swapLocked(r, own[i].Old, own[i].Item)
		return err
	})
	written := make([]ownbackend.Written, len(writes))
	for i, err := range errs {
		written[i] = ownbackend.Written{OK: err == nil && swapped[i], Err: err}
	}
	return written
}
