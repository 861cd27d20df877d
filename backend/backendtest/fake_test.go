package backendtest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"iter"
	"maps"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/cached/cached/backend"
)

var errDown = errors.New("the store is down")

// store is what the instances of a fake share. Like a table, it keeps rows that have expired.
type store struct {
	bug   string
	limit int
	down  chan struct{}
	swaps chan struct{} // a lock that a bubble's clock can wait on

	mu        sync.Mutex
	rows      map[string]row
	listeners map[*listener]bool
}

type row struct {
	value []byte
	until time.Time
}

type listener struct {
	on      *fake
	channel string
	receive func(string)
}

func newStore(bug string, limit int) *store {
	return &store{
		bug: bug, limit: limit, down: make(chan struct{}), swaps: make(chan struct{}, 1),
		rows: map[string]row{}, listeners: map[*listener]bool{},
	}
}

// fake has every capability that can go wrong, and is right but for its store's one bug.
type fake struct {
	*store
	ownSwaps chan struct{}
	ownReads map[string][]byte
}

func (s *store) open() *fake { return &fake{s, make(chan struct{}, 1), map[string][]byte{}} }

// do runs one call on the store.
func (f *fake) do(ctx context.Context, call string, op func() error) error {
	err := ctx.Err()
	select {
	case <-f.down:
		err = errDown
	default:
	}
	switch {
	case err == nil:
		f.mu.Lock()
		defer f.mu.Unlock()
		return op()
	case f.bug == call+" swallows errors", f.bug == call+" swallows an outage" && errors.Is(err, errDown):
		return nil
	case f.bug == "an outage is ErrTooLarge" && errors.Is(err, errDown):
		return backend.ErrTooLarge
	}
	return err
}

func (f *fake) readLocked(call, key string) (value []byte, found bool) {
	r, found := f.rows[key]
	if found && !r.until.IsZero() && !time.Now().Before(r.until) && f.bug != call+" sees expired rows" {
		if call == "Get" {
			delete(f.rows, key)
		}
		return nil, false
	}
	return r.value, found
}

func (f *fake) writeLocked(call, key string, value []byte, ttl time.Duration) error {
	switch over := len(value) - f.limit; {
	case over <= 0:
	case f.bug == call+" has an untyped limit", f.bug == "the limit is checked too loosely" && over < 10:
		return errors.New("string or blob too big")
	case f.bug == "large values are cut":
		value = value[:f.limit]
	case f.bug == "large values are dropped":
		return nil
	default:
		return fmt.Errorf("the value is %w", backend.ErrTooLarge)
	}
	if f.bug == call+" rounds down to seconds" && ttl > time.Second {
		ttl = ttl.Truncate(time.Second)
	}
	next := row{value: append([]byte{}, value...)}
	switch {
	case f.bug == call+" keeps the slice":
		next.value = value
	case f.bug == call+" keeps the old expiry" && ttl == 0:
		next.until = f.rows[key].until
	}
	if ttl != 0 && f.bug != call+" ignores the ttl" {
		next.until = time.Now().Add(ttl)
	}
	if f.bug == "deadlines are cut to seconds" && ttl > time.Second {
		next.until = next.until.Truncate(time.Second)
	}
	f.rows[key] = next
	return nil
}

func (f *fake) Get(ctx context.Context, key string) (value []byte, found bool, err error) {
	err = f.do(ctx, "Get", func() error {
		if value, found = f.ownReads[key]; !found {
			value, found = f.readLocked("Get", key)
		}
		if found && f.bug == "each instance remembers its reads" {
			f.ownReads[key] = value
		}
		return nil
	})
	return value, found, err
}

func (f *fake) Set(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	return f.do(ctx, "Set", func() error { return f.writeLocked("Set", key, value, ttl) })
}

func (f *fake) Delete(ctx context.Context, key string) error {
	return f.do(ctx, "Delete", func() error { delete(f.rows, key); return nil })
}

func (f *fake) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.bug == "Close empties the store" {
		clear(f.rows)
	}
	return nil
}

func (f *fake) GetMany(ctx context.Context, keys []string) []backend.Result {
	results := make([]backend.Result, len(keys))
	if f.bug == "GetMany stops at 999" {
		keys = keys[:min(len(keys), 999)]
	}
	for i, key := range keys {
		r := &results[i]
		r.Err = f.do(ctx, "GetMany", func() error { r.Value, r.Found = f.readLocked("GetMany", key); return nil })
		r.Found = r.Found && (len(r.Value) > 0 || f.bug != "GetMany misses empty values")
	}
	return results
}

func (f *fake) SetMany(ctx context.Context, items []backend.Item) []error {
	errs := make([]error, len(items))
	if f.bug == "SetMany stops at 999" {
		items = items[:min(len(items), 999)]
	}
	for i, item := range items {
		if f.bug == "SetMany has one ttl" {
			item.TTL = items[0].TTL
		}
		errs[i] = f.do(ctx, "SetMany", func() error { return f.writeLocked("SetMany", item.Key, item.Value, item.TTL) })
	}
	return errs
}

func (f *fake) Swap(ctx context.Context, key string, old, value []byte, ttl time.Duration) (swapped bool, err error) {
	lock := f.swaps
	switch {
	case f.bug == "Swap locks one instance", f.bug == "Swap creates under one instance's lock" && old == nil:
		lock = f.ownSwaps
	case f.bug == "Swap has no lock":
		lock = make(chan struct{}, 1)
	}
	lock <- struct{}{}
	defer func() { <-lock }()
	err = f.do(ctx, "Swap", func() error {
		current, found := f.readLocked("Swap", key)
		holds := func(want []byte) bool { return found == (want != nil) && bytes.Equal(current, want) }
		if swapped = holds(old) || holds(value); !swapped {
			return nil
		}
		f.mu.Unlock()
		time.Sleep(time.Microsecond) // Every rival that no lock stops reads before this one writes.
		f.mu.Lock()
		if value == nil {
			delete(f.rows, key)
			return nil
		}
		return f.writeLocked("Swap", key, value, ttl)
	})
	return swapped && err == nil, err
}

func (f *fake) DeletePrefix(ctx context.Context, prefix string, _ time.Duration) error {
	return f.do(ctx, "DeletePrefix", func() error {
		matches := f.matcher("DeletePrefix", prefix)
		keys := slices.DeleteFunc(slices.Collect(maps.Keys(f.rows)), func(key string) bool { return !matches(key) })
		if f.bug == "DeletePrefix stops at 1,000" {
			keys = keys[:min(len(keys), 1000)]
		}
		for _, key := range keys {
			delete(f.rows, key)
		}
		return nil
	})
}

func (f *fake) ListKeys(ctx context.Context, prefix string, _ time.Duration) iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		var keys []string
		matches := f.matcher("ListKeys", prefix)
		err := f.do(ctx, "ListKeys", func() error {
			for key := range f.rows {
				if _, found := f.readLocked("ListKeys", key); found && matches(key) {
					keys = append(keys, key)
				}
			}
			return nil
		})
		if err != nil {
			yield("", err)
		}
		if f.bug == "ListKeys stops at 1,000" {
			keys = keys[:min(len(keys), 1000)]
		}
		for _, key := range keys {
			if !yield(key, nil) && f.bug != "ListKeys never stops" {
				return
			}
		}
	}
}

func (f *fake) matcher(call, prefix string) func(key string) bool {
	like := func(wildcard, pattern string) func(string) bool {
		if !strings.Contains(prefix, wildcard) {
			return func(key string) bool { return strings.HasPrefix(key, prefix) }
		}
		return regexp.MustCompile("^" + strings.ReplaceAll(regexp.QuoteMeta(prefix), wildcard, pattern)).MatchString
	}
	switch f.bug {
	case call + " leaves % unescaped":
		return like("%", ".*")
	case call + " leaves _ unescaped":
		return like("_", ".")
	case call + " ignores case":
		return func(key string) bool { return strings.HasPrefix(strings.ToLower(key), strings.ToLower(prefix)) }
	case call + " matches anywhere":
		return func(key string) bool { return strings.Contains(key, prefix) }
	case call + " ends its range too soon":
		return func(key string) bool { return key >= prefix && key < prefix+"\xff" }
	}
	return func(key string) bool { return strings.HasPrefix(key, prefix) }
}

func (f *fake) Publish(ctx context.Context, channel, message string) error {
	return f.do(ctx, "Publish", func() error {
		for l := range f.listeners {
			if l.channel != channel || (l.on != f && f.bug == "Publish reaches its own instance") {
				continue
			}
			if l.receive(message); f.bug == "Publish reaches one subscriber" {
				break
			}
		}
		return nil
	})
}

func (f *fake) Subscribe(ctx context.Context, channel string, receive func(string), alive func()) error {
	l, down := &listener{f, channel, receive}, f.down
	if f.bug == "Subscribe hides an outage" {
		down = nil
	}
	f.mu.Lock()
	f.listeners[l] = true
	f.mu.Unlock()
	defer func() {
		f.mu.Lock()
		defer f.mu.Unlock()
		delete(f.listeners, l)
	}()
	for {
		alive()
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-down:
			return errDown
		case <-time.After(100 * time.Millisecond):
		}
	}
}
