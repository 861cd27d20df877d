package backendtest

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/cached/cached/backend"
)

const day = 24 * time.Hour

var (
	// The last two are half a second apart, so one shows a deadline that is cut to whole seconds.
	brief = []time.Duration{
		time.Nanosecond, 300*time.Millisecond + 900*time.Microsecond, 1400 * time.Millisecond, 1900 * time.Millisecond,
	}
	lasting = []time.Duration{0, 30*day - time.Second, 30 * day, 31 * day, 50 * 365 * day, math.MaxInt64}
)

// expiresButNeverEarly has every way to write and to read share one wait.
func expiresButNeverEarly(s *suite) {
	// A Get may remove what has expired, so the other readers get keys that it never sees.
	s.set(s.prefix+"for GetMany", "old", time.Millisecond)
	s.set(s.prefix+"for Swap", "old", time.Millisecond)

	earliest := map[string]time.Time{}
	var kept []string
	for _, w := range s.writers() {
		replace := func(oldTTL, ttl time.Duration) (key string, start time.Time) {
			key = fmt.Sprint(s.prefix, w.name, " for ", ttl)
			s.set(key, "old", oldTTL)
			start = time.Now()
			s.must(w.write(s.Context(), key, []byte("new"), ttl))
			return key, start
		}
		for _, ttl := range lasting {
			key, _ := replace(200*time.Millisecond, ttl)
			kept = append(kept, key)
		}
		key, _ := replace(0, -time.Nanosecond)
		s.wantMissing(key)
		for _, ttl := range brief {
			key, start := replace(0, ttl)
			earliest[key] = start.Add(ttl)
		}
	}
	expired := slices.Sorted(maps.Keys(earliest))
	s.awaitExpiry(earliest)
	for _, key := range kept {
		s.want(key, "new")
	}
	if read := s.readers()["GetMany"]; read != nil {
		gone := until(func() bool {
			r := read(s.Context(), s.prefix+"for GetMany")
			s.must(r.Err)
			return !r.Found
		})
		if !gone {
			s.Error("GetMany returns a key that has expired")
		}
	}
	if b, ok := s.b.(backend.Swapper); ok {
		swapSeesNoExpiredValue(s, b, expired[0], s.prefix+"for Swap")
	}
}

// awaitExpiry waits for each key to go, which must not be before its time. It empties the map.
func (s *suite) awaitExpiry(earliest map[string]time.Time) {
	gone := until(func() bool {
		maps.DeleteFunc(earliest, func(key string, at time.Time) bool {
			_, found, err := s.b.Get(s.Context(), key)
			s.must(err)
			if early := time.Until(at); !found && early > time.Millisecond {
				s.Errorf("key %q expired %v early", key, early)
			}
			return !found
		})
		return len(earliest) == 0
	})
	if !gone {
		s.Fatalf("keys %q did not expire", slices.Sorted(maps.Keys(earliest)))
	}
}

func swapSeesNoExpiredValue(s *suite, b backend.Swapper, expired, unread string) {
	swap := func(key string, old []byte) bool {
		swapped, err := b.Swap(s.Context(), key, old, []byte("next"), time.Minute)
		s.must(err)
		return swapped
	}
	if swap(expired, []byte("new")) {
		s.Error("Swap replaced a value that had expired")
	}
	if !until(func() bool { return swap(unread, nil) }) {
		s.Fatal("Swap does not take an expired key for a missing one")
	}
	s.want(unread, "next")
}
