package backendtest

import (
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/cached/cached/backend"
)

func getsMany(s *suite, b backend.MultiGetter) {
	keys := s.spreadKeys(manyKeys)
	want := map[string]string{}
	for i, key := range keys {
		if i%3 != 0 {
			want[key] = strconv.Itoa(i)
			s.set(key, want[key], 0)
		}
	}
	s.must(s.b.Delete(s.Context(), "")) // It has no prefix, so another check may have set it.
	want[keys[1]] = ""
	s.set(keys[1], "", 0)
	keys = append(keys, keys[:6]...)
	results := b.GetMany(s.Context(), keys)
	if len(results) != len(keys) {
		s.Fatalf("got %d results for %d keys", len(results), len(keys))
	}
	for i, r := range results {
		if value, found := want[keys[i]]; r.Err != nil || r.Found != found || string(r.Value) != value {
			s.Fatalf("key %d of %d, %.60q: got %q, %v, %v; want %q, %v",
				i+1, len(keys), keys[i], r.Value, r.Found, r.Err, value, found)
		}
	}
	if results := b.GetMany(s.Context(), nil); len(results) != 0 {
		s.Errorf("got %d results for no keys", len(results))
	}
}

func setsMany(s *suite, b backend.MultiSetter) {
	// The expiries differ, so that one applied to the whole batch shows.
	items := []backend.Item{{Key: s.prefix + "expired", Value: []byte("value"), TTL: -1}}
	for i, key := range s.spreadKeys(manyKeys) {
		items = append(items, backend.Item{Key: key, Value: []byte(strconv.Itoa(i))})
	}
	errs := b.SetMany(s.Context(), items)
	if len(errs) != len(items) {
		s.Fatalf("got %d results for %d items", len(errs), len(items))
	}
	s.wantMissing(items[0].Key)
	for i, item := range items {
		s.must(errs[i])
		if i > 0 && !s.Failed() {
			s.want(item.Key, string(item.Value))
		}
	}
	if errs := b.SetMany(s.Context(), nil); len(errs) != 0 {
		s.Errorf("got %d results for no items", len(errs))
	}
}

func swaps(s *suite, b backend.Swapper) {
	key := s.prefix + "a key"
	one := []byte("one")
	two := []byte("\x00two")
	empty := []byte{}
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
		{[]byte("ONE"), two, false, one},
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
}

func swapHasOneWinner(s *suite, instances ...backend.Swapper) {
	var old []byte
	for round := range 60 {
		// The first of a key's two rounds creates it, which stores often do another way.
		key := fmt.Sprint(s.prefix, round/2)
		if round%2 == 0 {
			old = nil
		}
		var (
			wins atomic.Int32
			wg   sync.WaitGroup
		)
		start := make(chan struct{})
		for rival := range 8 {
			wg.Go(func() {
				b := instances[rival%len(instances)]
				<-start
				if swapped, err := b.Swap(s.Context(), key, old, fmt.Append(nil, round, rival), 0); err != nil {
					s.Error(err)
				} else if swapped {
					wins.Add(1)
				}
			})
		}
		close(start)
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
	for _, key := range s.spreadKeys(100) {
		if first, second := b.Locate(key), b.Locate(key); first != second {
			s.Errorf("key %.60q is on %q and on %q", key, first, second)
		}
	}
}

// patternNames mean more than themselves in some pattern.
// The plain names are last, so that a pattern that matched them would show.
var patternNames = []string{
	"*", "?", "[ab]", `\a`, `\`, "%", "_", ".", "a+", "'", "{a}", "\xff", "é", "a\x00", "A", "ab", "a",
}

func deletesPrefix(s *suite, b backend.PrefixDeleter) {
	keysOf := func(name string) (keys []string) {
		for _, rest := range []string{"", "1", "2", "3", "4", "5", "\x00", "\n", "😀", "\xff\xff"} {
			keys = append(keys, s.prefix+name+":"+rest)
		}
		return keys
	}
	bystanders := []string{s.prefix + "a", s.prefix + "a;", "x" + s.prefix + "a:1"}
	for _, name := range patternNames {
		for _, key := range keysOf(name) {
			s.set(key, "value", 0)
		}
	}
	for _, key := range bystanders {
		s.set(key, "value", 0)
	}
	for _, name := range patternNames {
		for _, key := range keysOf(name) {
			s.want(key, "value")
		}
		s.must(b.DeletePrefix(s.Context(), s.prefix+name+":", maxWait))
		for _, key := range keysOf(name) {
			s.wantMissing(key)
		}
	}
	for _, key := range bystanders {
		s.want(key, "value")
	}
}

func deletesAnyNumber(s *suite, b backend.PrefixDeleter) {
	s.fill(manyKeys)
	s.must(b.DeletePrefix(s.Context(), s.prefix, 0))
	for i := 0; i < manyKeys && !s.Failed(); i++ {
		s.wantMissing(fmt.Sprint(s.prefix, i))
	}
}
