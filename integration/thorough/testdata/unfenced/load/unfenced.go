package load

import (
	"context"
	"os"

	"github.com/cached/cached/internal/store"
)

// unfenced is the call that goes straight to the store, and tells no load.
var unfenced = os.Getenv("UNFENCED")

func (e *Engine[V]) Write(ctx context.Context, changes []store.Change[V], op store.Op) {
	call := "Unset"
	if changes[0].Entry != nil {
		call = "Set"
	}
	if changes[0].Mode == store.MarkStale {
		call = "MarkStale"
	} else if len(changes) > 1 {
		call += "Many"
	}
	if call == unfenced {
		store.Replace(ctx, e.Store, changes, op)
	} else {
		e.fencedWrite(ctx, changes, op)
	}
}

func (e *Engine[V]) Invalidate(ctx context.Context, tags []string, how store.Mode, op store.Op) error {
	call := "InvalidateTags"
	if how == store.MarkStale {
		call = "MarkTagsStale"
	}
	if call == unfenced {
		return e.Store.Invalidate(ctx, tags, how, op)
	}
	return e.fencedInvalidate(ctx, tags, how, op)
}
