package repeat

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/store"
)

// These bound what is owed for keys, and as much again for tags.
const (
	maxDebts = 50_000
	maxBytes = 16 << 20
)

// debt is what is still to be done to a key or a tag.
type debt uint8

const (
	nothing debt = iota
	mark
	removal
)

func debtOf(mode store.Mode) debt {
	if mode == store.MarkStale {
		return mark
	}
	return removal
}

func (d debt) mode() store.Mode {
	if d == mark {
		return store.MarkStale
	}
	return store.Put
}

// account is kept for a name while it has a debt or a write under way.
type account struct {
	debt    debt
	since   uint64 // when the debt was last incurred
	writes  int
	repeats chan struct{} // closed when the repeat that is on the wire ends
}

// debts has the accounts of keys, or of tags.
type debts struct {
	count atomic.Int64  // accounts with a debt
	paid  atomic.Uint64 // debts that have ended

	mu       sync.Mutex
	accounts map[string]account
	bytes    int
	now      uint64
}

func (d *debts) of(name string) debt {
	if d.count.Load() == 0 {
		return nothing
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.accounts[name].debt
}

// begin notes that a write of names is under way, and returns its start. It waits
// for a repeat that is on the wire, which could otherwise land on top of the write.
func (d *debts) begin(ctx context.Context, names []string, op store.Op) (began uint64, _ error) {
	var repeats chan struct{}
	d.mu.Lock()
	for _, name := range names {
		a := d.accounts[name]
		a.writes++
		if d.putLocked(name, a); a.repeats != nil {
			repeats = a.repeats
		}
	}
	began = d.now
	d.mu.Unlock()
	if repeats == nil {
		return began, nil
	}
	limited, cancel := clock.Now().Deadline(op.Timeout).Context(ctx, fault.ErrTimeout)
	defer cancel()
	select {
	case <-repeats:
		return began, nil
	case <-limited.Done():
		return began, context.Cause(limited)
	}
}

// end notes how the write of a name ended, and reports false if its debt found no room.
func (d *debts) end(name string, began uint64, does debt, err error, op store.Op) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	a, fits := d.accounts[name], true
	switch a.writes--; {
	case err == nil && a.since <= began && does >= a.debt:
		d.setLocked(name, &a, nothing)
	case err == nil || !op.Insist || store.Refused(err) || errors.Is(err, errors.ErrUnsupported):
	case a.debt == nothing && (d.count.Load() >= maxDebts || d.bytes+len(name) > maxBytes):
		fits = false
	default:
		d.now++
		a.since = d.now
		d.setLocked(name, &a, max(a.debt, does))
	}
	d.putLocked(name, a)
	return fits
}

// due starts a repeat of the names that have a debt and no write under way, or only of some of them.
func (d *debts) due(only ...string) (names map[debt][]string, done func(landed []string)) {
	repeats := make(chan struct{})
	d.mu.Lock()
	defer d.mu.Unlock()
	names, began := map[debt][]string{}, d.now
	candidates := maps.Keys(d.accounts)
	if len(only) > 0 {
		candidates = slices.Values(only)
	}
	for name := range candidates {
		if a := d.accounts[name]; a.debt != nothing && a.writes == 0 {
			a.repeats, names[a.debt] = repeats, append(names[a.debt], name)
			d.accounts[name] = a
		}
	}
	return names, func(landed []string) {
		defer close(repeats)
		d.mu.Lock()
		defer d.mu.Unlock()
		for _, name := range landed {
			if a := d.accounts[name]; a.since <= began {
				d.setLocked(name, &a, nothing)
				d.accounts[name] = a
			}
		}
		for _, name := range append(names[mark], names[removal]...) {
			a := d.accounts[name]
			a.repeats = nil
			d.putLocked(name, a)
		}
	}
}

func (d *debts) setLocked(name string, a *account, to debt) {
	if a.debt == nothing && to != nothing {
		d.count.Add(1)
		d.bytes += len(name)
	} else if a.debt != nothing && to == nothing {
		d.paid.Add(1)
		d.count.Add(-1)
		d.bytes -= len(name)
	}
	a.debt = to
}

func (d *debts) putLocked(name string, a account) {
	if a.debt == nothing && a.writes == 0 && a.repeats == nil {
		delete(d.accounts, name)
	} else {
		d.accounts[name] = a
	}
}
