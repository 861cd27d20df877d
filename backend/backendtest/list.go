package backendtest

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cached/cached/backend"
)

// wantListed checks that prefix lists want and no other key. A key may come twice.
func (s *suite) wantListed(b backend.KeyLister, prefix string, tripTimeout time.Duration, want []string) {
	listed := map[string]bool{}
	for key, err := range b.ListKeys(s.Context(), prefix, tripTimeout) {
		s.must(err)
		listed[key] = true
	}
	for _, key := range want {
		if !listed[key] {
			s.Fatalf("ListKeys(%q) leaves out %q", prefix, key)
		}
		delete(listed, key)
	}
	if len(listed) > 0 {
		s.Fatalf("ListKeys(%q) also lists %q", prefix, slices.Sorted(maps.Keys(listed)))
	}
}

// fill stores n keys, and returns them.
func (s *suite) fill(n int) (keys []string) {
	for i := range n {
		keys = append(keys, fmt.Sprint(s.prefix, i))
		s.set(keys[i], "value", 0)
	}
	return keys
}

func listsKeys(s *suite, b backend.KeyLister) {
	byPrefix := map[string][]string{s.prefix + "none:": nil}
	for _, name := range patternNames {
		prefix := s.prefix + name + ":"
		for _, rest := range []string{"", "1", "\x00", "\n", "😀", "\xff\xff"} {
			byPrefix[prefix] = append(byPrefix[prefix], prefix+rest)
			s.set(prefix+rest, "", 0)
		}
	}
	s.set("x"+s.prefix+"a:1", "value", 0)
	s.set(s.prefix+"a:expired", "value", -1)
	for prefix, keys := range byPrefix {
		s.wantListed(b, prefix, maxWait, keys)
	}
}

func listsAnyNumber(s *suite, b backend.KeyLister) { s.wantListed(b, s.prefix, 0, s.fill(manyKeys)) }

// stopsListing calls the list by hand, because a loop would panic where this reports.
func stopsListing(s *suite, b backend.KeyLister) {
	s.fill(100)
	calls := 0
	b.ListKeys(s.Context(), s.prefix, maxWait)(func(string, error) bool {
		calls++
		return false
	})
	if calls != 1 {
		s.Errorf("a list that was stopped at its first key yielded %d times", calls)
	}

	ctx, cancel := context.WithCancel(s.Context())
	cancel()
	listed := 0
	for _, err := range b.ListKeys(ctx, s.prefix, maxWait) {
		if err != nil {
			return
		}
		listed++
	}
	if listed < 100 {
		s.Errorf("a cancelled list ended after %d of 100 keys, with no error", listed)
	}
}

func listsNothing(s *suite) {
	s.fill(1)
	s.wantListed(as[backend.KeyLister](s, s.b), "", 0, nil)
}
