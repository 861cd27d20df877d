// Package refcount keeps one value for each key for as long as somebody uses it.
package refcount

import "sync"

// Table is ready to use when it is zero.
type Table[K comparable, V any] struct {
	mu      sync.Mutex
	entries map[K]*entry[V]
}

type entry[V any] struct {
	value V
	users int
}

// Acquire returns the value of key, from open if nobody is using one.
// The first call of release ends this use, and reports whether it was the last.
func (t *Table[K, V]) Acquire(key K, open func() V) (value V, release func() (last bool)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.entries[key]
	if e == nil {
		if t.entries == nil {
			t.entries = map[K]*entry[V]{}
		}
		e = &entry[V]{value: open()}
		t.entries[key] = e
	}
	e.users++
	released := false
	return e.value, func() bool {
		t.mu.Lock()
		defer t.mu.Unlock()
		if released {
			return false
		}
		released = true
		e.users--
		if e.users == 0 && t.entries[key] == e {
			delete(t.entries, key)
		}
		return e.users == 0
	}
}

// Retire makes the next Acquire of key open a new value, if broken says so of the present one.
func (t *Table[K, V]) Retire(key K, broken func(V) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.entries[key]; e != nil && broken(e.value) {
		delete(t.entries, key)
	}
}
