package backendtest

import (
	"context"
	"errors"

	"github.com/cached/cached/backend"
)

// cancelledCallWorksOrFails finds swallowed errors with no help from a hook:
// most clients fail a call whose context has ended.
func cancelledCallWorksOrFails(s *suite) {
	ctx, cancel := context.WithCancel(s.Context())
	cancel()
	// Each call has its own key, since one that failed may still land.
	stored := func(call string) (key string) {
		key = s.prefix + "cancelled " + call
		s.set(key, "old", 0)
		return key
	}
	for name, read := range s.readers() {
		if r := read(ctx, stored(name)); r.Err == nil && string(r.Value) != "old" {
			s.Errorf("a cancelled %s gave neither the value nor an error", name)
		}
	}
	for _, w := range s.writers() {
		key := stored(w.name)
		switch err := w.write(ctx, key, []byte("new"), 0); {
		case err == nil:
			s.want(key, "new")
		case errors.Is(err, errNotSwapped), errors.Is(err, backend.ErrTooLarge):
			s.Errorf("a cancelled %s: %v; want the context's error", w.name, err)
		}
	}
	if key := stored("Delete"); s.b.Delete(ctx, key) == nil {
		s.wantMissing(key)
	}
	if b, ok := s.b.(backend.PrefixDeleter); ok {
		if key := stored("prefix"); b.DeletePrefix(ctx, key, maxWait) == nil {
			s.wantMissing(key)
		}
	}
}

func failuresAreReported(s *suite) {
	if s.hooks.Faulty == nil {
		s.Skip("it needs a store that fails: set Hooks.Faulty")
	}
	b, fail := s.hooks.Faulty(s.t)
	s.Cleanup(func() { _ = b.Close() }) // On a failed store that may fail too.
	s = s.on(b)
	key := s.prefix + "key"
	s.set(key, "value", 0)
	broadcaster, canBroadcast := b.(backend.Broadcaster)
	var sub *subscription
	if canBroadcast {
		sub = s.subscribe(broadcaster, key)
	}

	fail()
	wantFailure := func(name string, call func(context.Context) error) {
		ctx, cancel := context.WithTimeout(s.Context(), maxWait)
		defer cancel()
		if err := call(ctx); err == nil || errors.Is(err, errNotSwapped) {
			s.Errorf("%s gave no error on a store that fails", name)
		} else if errors.Is(err, backend.ErrTooLarge) {
			s.Errorf("%s blames the value's size for a store that fails: %v", name, err)
		}
	}
	for name, read := range s.readers() {
		wantFailure(name, func(ctx context.Context) error { return read(ctx, key).Err })
	}
	for _, w := range s.writers() {
		wantFailure(w.name, func(ctx context.Context) error { return w.write(ctx, key, []byte("new"), 0) })
	}
	wantFailure("Delete", func(ctx context.Context) error { return b.Delete(ctx, key) })
	if b, ok := b.(backend.PrefixDeleter); ok {
		wantFailure("DeletePrefix", func(ctx context.Context) error { return b.DeletePrefix(ctx, s.prefix, maxWait) })
	}
	if canBroadcast {
		wantFailure("Publish", func(ctx context.Context) error { return broadcaster.Publish(ctx, key, "message") })
		wantFailure("Subscribe", func(context.Context) error {
			return receive(s, sub.ended, "Subscribe to end on a store that fails")
		})
	}
}
