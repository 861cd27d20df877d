package backendtest

import (
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/cached/cached/backend"
)

func storesNothing(s *suite) {
	s.set("key", "value", 0)
	s.wantMissing("key")
	s.must(s.b.Delete(s.Context(), "key"))
}

func setGetDelete(s *suite) {
	key := s.prefix + "key"
	s.wantMissing(key)
	s.must(s.b.Delete(s.Context(), key))
	for _, value := range []string{"one", "two"} {
		s.set(key, value, 0)
		s.want(key, value)
	}
	s.must(s.b.Delete(s.Context(), key))
	s.wantMissing(key)
}

func anyBytesAreAValue(s *suite) {
	key := s.prefix + "key"
	values := []string{"", "\x00\xff", "a\r\nEND\r\n", "{\n}", `{"b":0,"d":1}`, strings.Repeat("x", leastValue)}
	for _, value := range values {
		s.set(key, value, 0)
		s.want(key, value)
	}
	s.must(s.b.Set(s.Context(), key, nil, 0))
	s.want(key, "")
}

func anyStringIsAKey(s *suite) {
	keys := s.awkwardKeys()
	// Were a key to break the framing, a server would run this value as a command.
	value := func(i int) string { return fmt.Sprintf("flush_all\r\n%d", i) }
	s.set(s.prefix+"bystander", "here", 0)
	for i, key := range keys {
		s.set(key, value(i), 0)
	}
	for i, key := range keys {
		s.want(key, value(i))
		s.must(s.b.Delete(s.Context(), key))
		s.wantMissing(key)
	}
	s.want(s.prefix+"bystander", "here")
}

func keepsNoCallersSlice(s *suite) {
	for _, w := range s.writers() {
		key, value := s.prefix+w.name, []byte("one")
		s.must(w.write(s.Context(), key, value, 0))
		copy(value, "xxx")
		first, _, err := s.b.Get(s.Context(), key)
		s.must(err)
		s.set(key, "two", 0)
		s.want(key, "two")
		if string(first) != "one" {
			s.Errorf("a value from %s read as %q, want %q", w.name, first, "one")
		}
	}
}

func concurrentCallsGetTheirOwnValues(s *suite) {
	var wg sync.WaitGroup
	for worker := range 16 {
		wg.Go(func() {
			key := fmt.Sprint(s.prefix, worker)
			for round := range 20 {
				value := fmt.Sprint(worker, "/", round)
				if err := s.b.Set(s.Context(), key, []byte(value), time.Minute); err != nil {
					s.Error(err)
				}
				s.want(key, value)
			}
		})
	}
	wg.Wait()
}

func instancesShareWrites(s *suite) {
	key, peer := s.prefix+"key", s.on(s.peer())
	peer.wantMissing(key)
	s.set(key, "one", 0)
	peer.want(key, "one")
	peer.set(key, "two", 0)
	s.want(key, "two")
	s.must(s.b.Delete(s.Context(), key))
	peer.wantMissing(key)
	if b, ok := s.b.(backend.PrefixDeleter); ok {
		peer.set(key+"2", "value", 0)
		s.must(b.DeletePrefix(s.Context(), key, maxWait))
		peer.wantMissing(key + "2")
	}
	if s.hooks.Peer != nil { // Otherwise the two may be one instance.
		s.set(key, "three", 0)
		s.must(s.b.Close())
		peer.want(key, "three")
	}
}
