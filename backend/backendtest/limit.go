package backendtest

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"os"

	"github.com/cached/cached/backend"
)

const (
	// leastValue is the size of a value that every backend must hold.
	leastValue = 64 << 10
	// mostValue is the largest value that the suite tries unless it is told of a higher limit.
	mostValue = 16<<20 + 1
	// slowValue is the size from which a healthy store may take longer than its client waits.
	slowValue = 2 << 20
)

// largeValueIsStoredOrTooLarge finds the backend's limit to the byte, since a
// check that is a little above the store's own lets an untyped error through.
func largeValueIsStoredOrTooLarge(s *suite) {
	fits := cmp.Or(s.hooks.MaxValue, leastValue)
	most := cmp.Or(2*s.hooks.MaxValue, mostValue)
	data := make([]byte, most)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // It never fails, and gives bytes that do not compress.

	writers := s.writers()
	for _, w := range writers {
		if !s.tryValue(w, data[:fits], true) {
			s.Fatalf("%s refuses a value of %d bytes as too large", w.name, fits)
		}
	}
	set := writers[0]
	refused := 0
	for size := fits; refused == 0 && size < most; {
		size = min(4*size+1, most)
		if s.tryValue(set, data[:size], true) {
			fits = size
		} else {
			refused = size
		}
	}
	if refused == 0 {
		return
	}
	for _, w := range writers[1:] {
		s.tryValue(w, data[:refused], true)
	}
	for refused-fits > 1 {
		// A value that nearly fills a bounded store may be evicted at once.
		if size := (fits + refused) / 2; s.tryValue(set, data[:size], false) {
			fits = size
		} else {
			refused = size
		}
	}
}

// tryValue reports whether value was taken, and checks that the key works either way.
func (s *suite) tryValue(w writer, value []byte, mustStay bool) (taken bool) {
	key := s.prefix + "key"
	check := func(call string, err error) {
		if len(value) > slowValue && isTimeout(err) {
			s.Skipf("%s of %d bytes timed out, so the limit was not found: %v", call, len(value), err)
		} else if err != nil {
			s.Fatalf("%s of %d bytes: %v; want success, or an error that wraps backend.ErrTooLarge",
				call, len(value), err)
		}
	}
	s.set(key, "small", 0)
	err := w.write(s.Context(), key, value, 0)
	taken = !errors.Is(err, backend.ErrTooLarge)
	if taken {
		check(w.name, err)
		got, found, err := s.b.Get(s.Context(), key)
		check("Get", err)
		if (found || mustStay) && !bytes.Equal(got, value) {
			s.Fatalf("%s took a value of %d bytes, but Get gives %d other bytes (found: %v)",
				w.name, len(value), len(got), found)
		}
	}
	s.set(key, "small", 0)
	s.want(key, "small")
	return taken
}

func isTimeout(err error) bool {
	return errors.Is(err, context.DeadlineExceeded) || errors.Is(err, os.ErrDeadlineExceeded)
}
