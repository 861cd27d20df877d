package tags

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/store"
)

// Invalidate implements store.Store. The changes all have one mode.
func (b *Book) Invalidate(ctx context.Context, changes []store.Change, op store.Op) {
	names := make([]string, len(changes))
	for i := range changes {
		names[i] = changes[i].Key.Name()
	}
	write := b.invalidate
	if changes[0].Mode == store.MarkStale {
		write = b.markStale
	}
	for i, err := range write(ctx, names, op) {
		changes[i].Err = err
	}
}

func (b *Book) invalidate(ctx context.Context, names []string, op store.Op) []error {
	start := clock.Now()
	errs := b.renew(ctx, names, op)
	if b.skew > 0 && clock.Now() > start.Add(b.skew) && slices.Contains(errs, nil) {
		// The records bear the time at which they were sent, and may have replaced some that bore a later one.
		errs = b.renew(ctx, names, op)
	}
	return errs
}

// renew gives each tag a new version.
func (b *Book) renew(ctx context.Context, names []string, op store.Op) []error {
	now, until := nowMilli(), b.expiry(b.memory())
	items := make([]backend.Item, len(names))
	for i, name := range names {
		v := b.newVersion()
		v.invalidated, v.until = now, until
		items[i] = b.item(name, v)
	}
	var (
		errs    = b.guard.SetMany(ctx, items, op.Guard())
		refused []string
		at      []int
	)
	for i, err := range errs {
		if err != nil && !store.Unanswered(err) && !errors.Is(err, fault.ErrUnavailable) {
			refused = append(refused, items[i].Key)
			at = append(at, i)
		}
	}
	// A full server takes no record, but still removes one, and a lost record invalidates.
	for n, err := range b.guard.DeleteMany(ctx, refused, op.Guard()) {
		if err == nil && !errors.Is(errs[at[n]], backend.ErrTooLarge) {
			err = store.ErrUndated
		}
		errs[at[n]] = err
	}
	return errs
}

func (b *Book) markStale(ctx context.Context, names []string, op store.Op) []error {
	called, until := nowMilli(), b.expiry(b.memory())
	tried := map[int]int64{} // the mark that each swap was to replace
	op.Direct = true
	_, errs := b.update(ctx, names, op, func(i int, v version, found bool) (version, bool) {
		if was, again := tried[i]; again && v.marked != was && v.marked >= called {
			return v, false // Another process has made the mark since this call began.
		}
		tried[i] = v.marked
		if !found {
			v = b.newVersion()
		} else if v.timeless {
			v.invalidated = called
		}
		v.marked = b.after(ctx, v.marked)
		v.until = max(v.until, until)
		return v, true
	})
	return errs
}

// after returns the time of the mark that follows one at last. Readers notice a mark only if that time is
// new. So it waits for the clock to pass last, as counting on from there would run into the future.
func (b *Book) after(ctx context.Context, last int64) int64 {
	if wait := time.Until(time.UnixMilli(last + 1)); wait > 0 && wait <= b.skew+time.Millisecond {
		clock.Sleep(ctx, wait)
	}
	return max(nowMilli(), last+1)
}

func nowMilli() int64 { return time.Now().UnixMilli() }
