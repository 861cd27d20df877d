package cached_test

import (
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
	. "github.com/cached/cached/internal/cachetest"
)

func TestLeasedLoadThatWaitedForRoomClaimsWithoutReadingAgain(t *testing.T) {
	leased(t, cached.Options{MaxLoads: 1}, func(t *testing.T, spy *Spy, a, _ *Cache, origin *Origin) {
		parked(t, Ask(t.Context(), a, "busy", origin.Produce))
		queued := parked(t, Ask(t.Context(), a, "key", Value("v")))
		reads := spy.Count(OpGet)
		origin.Next().Return("done")
		queued.Returns(t, "v", cached.Loaded)
		assert.Equal(t, reads, spy.Count(OpGet))
	})
}

func TestWritesThatComeDuringAnEvictionShareTheNextMessage(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		fleet := Fleet(t, 2, cached.Options{Backend: spy, Near: cached.Near{MaxEntries: 10}})
		a, b := fleet[0], fleet[1]
		Set(t, b, "unset", "old")
		pause := spy.PauseAfter(OpPublish)
		first := Go(func() error { return a.Set(t.Context(), "first", "v") })
		pause.Reached()
		messages := spy.Count(OpPublish)
		unset := Go(func() error { return a.Unset(t.Context(), "unset") })
		Serves(t, a, "loaded", Value("v"), "v", cached.Loaded)
		synctest.Wait()
		pause.Release()
		first.Ends(t, nil)
		unset.Ends(t, nil)
		synctest.Wait()
		assert.Equal(t, messages+1, spy.Count(OpPublish))
		Holds(t, b, "unset", "")
	})
}

// A hit takes the value for the entry's last field, as we write it. Another writer may put more behind it.
func TestFieldsAfterTheValueAreRead(t *testing.T) {
	spied(t, func(t *testing.T, spy *Spy) {
		c := Open[string](t, "kittens", cached.Options{Backend: spy})
		now := time.Now().UnixMilli()
		spy.Plant("kittens:later", fmt.Sprintf(`{"b":0,"w":%d,"d":"v","later":"field"}`, now))
		spy.Plant("kittens:spaced", fmt.Sprintf(`{"b":0,"w":%d,"d": "v" } `, now))
		spy.Plant("kittens:expired", fmt.Sprintf(`{"b":0,"w":%d,"d":"v","x":%d}`, now-2, now-1))
		Holds(t, c, "later", "v")
		Holds(t, c, "spaced", "v")
		Holds(t, c, "expired", "")
	})
}
