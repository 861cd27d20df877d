package backendtest

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/backend"
)

func capabilityChecks(b backend.Backend) (checks []check) {
	checks = append(checks, ifCapable(b, "MultiGetter", getsMany)...)
	checks = append(checks, ifCapable(b, "MultiSetter", setsMany)...)
	checks = append(checks, ifCapable(b, "Swapper", swaps)...)
	checks = append(checks, ifCapable(b, "SwapperHasOneWinner", swapHasOneWinner)...)
	checks = append(checks, ifCapable(b, "Locator", locates)...)
	checks = append(checks, ifCapable(b, "PrefixDeleter", deletesPrefix)...)
	return append(checks, ifCapable(b, "Broadcaster", broadcasts)...)
}

func ifCapable[C any](b backend.Backend, name string, run func(*suite, C)) []check {
	if _, ok := b.(C); !ok {
		return nil
	}
	return []check{{name, func(s *suite) {
		capable, ok := s.b.(C)
		if !ok {
			s.Fatalf("%T lacks a capability that an earlier backend had", s.b)
		}
		run(s, capable)
	}}}
}

// spreadKeys returns enough keys to reach every server.
func (s *suite) spreadKeys() []string {
	keys := s.awkwardKeys()
	for i := range 100 {
		keys = append(keys, fmt.Sprint(s.prefix, "spread", i))
	}
	return keys
}

func getsMany(s *suite, b backend.MultiGetter) {
	keys, want := s.spreadKeys(), map[string]string{}
	for i, key := range keys {
		if s.must(s.b.Delete(s.Context(), key)); i%3 != 0 {
			want[key] = strconv.Itoa(i)
			s.set(key, want[key], 0)
		}
	}
	keys = append(keys, keys[:6]...)
	results := b.GetMany(s.Context(), keys)
	if len(results) != len(keys) {
		s.Fatalf("got %d results for %d keys", len(results), len(keys))
	}
	for i, r := range results {
		if value, found := want[keys[i]]; r.Err != nil || r.Found != found || string(r.Value) != value {
			s.Errorf("key %.60q: got %+v, want %q, %v", keys[i], r, value, found)
		}
	}
	if results := b.GetMany(s.Context(), nil); len(results) != 0 {
		s.Errorf("got %d results for no keys", len(results))
	}
}

func setsMany(s *suite, b backend.MultiSetter) {
	const ttl = 200 * time.Millisecond
	items := []backend.Item{{Key: s.prefix + "brief", Value: []byte("value"), TTL: ttl}}
	for i, key := range s.spreadKeys() {
		items = append(items, backend.Item{Key: key, Value: []byte(strconv.Itoa(i))})
	}
	start := time.Now()
	errs := b.SetMany(s.Context(), items)
	if len(errs) != len(items) {
		s.Fatalf("got %d results for %d items", len(errs), len(items))
	}
	for _, err := range errs {
		s.must(err)
	}
	s.wantExpiry(items[0].Key, start.Add(ttl))
	for _, item := range items[1:] {
		s.want(item.Key, string(item.Value))
	}
}

func swaps(s *suite, b backend.Swapper) {
	key := s.prefix + "a key"
	one, two, empty := []byte("one"), []byte("\x00two"), []byte{}
	for i, step := range []struct {
		old, value []byte
		swapped    bool
		holds      []byte
	}{
		{one, two, false, nil},
		{empty, two, false, nil},
		{nil, one, true, one},
		{nil, one, true, one}, // a retry
		{nil, two, false, one},
		{two, empty, false, one},
		{one, empty, true, empty},
		{nil, two, false, empty},
		{empty, two, true, two},
		{one, nil, false, two},
		{two, nil, true, nil},
		{two, nil, true, nil}, // a retry
	} {
		swapped, err := b.Swap(s.Context(), key, step.old, step.value, 0)
		if err != nil || swapped != step.swapped {
			s.Fatalf("step %d: Swap(%q, %q) = %v, %v; want %v", i, step.old, step.value, swapped, err, step.swapped)
		}
		if step.holds == nil {
			s.wantMissing(key)
		} else {
			s.want(key, string(step.holds))
		}
	}
	const ttl = 100 * time.Millisecond
	start := time.Now()
	if swapped, err := b.Swap(s.Context(), key, nil, one, ttl); err != nil || !swapped {
		s.Fatalf("Swap with a ttl = %v, %v", swapped, err)
	}
	s.wantExpiry(key, start.Add(ttl))
}

func swapHasOneWinner(s *suite, b backend.Swapper) {
	key := s.prefix + "key"
	var old []byte
	for round := range 10 {
		var (
			wins atomic.Int32
			wg   sync.WaitGroup
		)
		for rival := range 8 {
			wg.Go(func() {
				if swapped, err := b.Swap(s.Context(), key, old, fmt.Append(nil, round, rival), 0); err != nil {
					s.Error(err)
				} else if swapped {
					wins.Add(1)
				}
			})
		}
		wg.Wait()
		if wins.Load() != 1 {
			s.Fatalf("%d rivals won the same swap", wins.Load())
		}
		var err error
		old, _, err = s.b.Get(s.Context(), key)
		s.must(err)
	}
}

func locates(s *suite, b backend.Locator) {
	s.wantMissing(s.prefix) // A client may learn its servers on first use.
	for _, key := range s.spreadKeys() {
		if first, second := b.Locate(key), b.Locate(key); first != second {
			s.Errorf("key %.60q is on %q and on %q", key, first, second)
		}
	}
}

func deletesPrefix(s *suite, b backend.PrefixDeleter) {
	names := []string{"a", "ab", "*", "?", "[ab]", `\a`, `\`, "{a}", "\xff"}
	keysOf := func(name string) (keys []string) {
		for i := range 12 {
			keys = append(keys, fmt.Sprint(s.prefix, name, ":", i))
		}
		return append(keys, s.prefix+name+":")
	}
	for _, name := range names {
		for _, key := range keysOf(name) {
			s.set(key, "value", 0)
		}
	}
	// The plain names go last, so that a pattern that matched them would show.
	for len(names) > 0 {
		name := names[len(names)-1]
		for _, key := range keysOf(name) {
			s.want(key, "value")
		}
		s.must(b.DeletePrefix(s.Context(), s.prefix+name+":", patience))
		for _, key := range keysOf(name) {
			s.wantMissing(key)
		}
		names = names[:len(names)-1]
	}
}

func broadcasts(s *suite, b backend.Broadcaster) {
	channel := s.prefix + "{a} *"
	ctx, cancel := context.WithCancel(s.Context())
	defer cancel()
	messages, signs, ended := make(chan string, 8), make(chan bool, 1), make(chan error, 1)
	go func() {
		ended <- b.Subscribe(ctx, channel, func(message string) { messages <- message }, func() {
			select {
			case signs <- true:
			default:
			}
		})
	}()
	receive(s, signs, "the first sign of life")
	s.must(b.Publish(ctx, channel+"2", "for another channel"))
	for _, message := range []string{"one", "\x00\xff\r\n", ""} {
		s.must(b.Publish(ctx, channel, message))
		if got := receive(s, messages, "a message"); got != message {
			s.Errorf("received %q, want %q", got, message)
		}
	}
	receive(s, signs, "another sign of life")
	cancel()
	if receive(s, ended, "the end of Subscribe") == nil {
		s.Error("Subscribe ended with no error")
	}
}

func receive[T any](s *suite, c <-chan T, what string) (value T) {
	s.Helper()
	select {
	case value = <-c:
	case <-time.After(patience):
		s.Fatalf("timed out waiting for %s", what)
	}
	return value
}
