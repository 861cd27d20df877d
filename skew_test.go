package cached_test

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	. "github.com/cached/cached/internal/cachetest"
	"github.com/cached/cached/internal/wire"
)

func TestLogSaysThatAClockIsWrong(t *testing.T) {
	encoded := func(e wire.Entry) string { return string(e.Encode()) }
	for name, plant := range map[string]func(cache string, at int64) (key, value string){
		"an entry": func(cache string, at int64) (string, string) {
			return cache + ":key", encoded(wire.Entry{Codec: wire.JSON, Value: []byte(`"v"`), Written: at, FreshUntil: at + 1000})
		},
		"a claim": func(cache string, at int64) (string, string) {
			return cache + ":key", encoded(wire.Entry{Claim: "OTHER", ClaimUntil: at + 1000})
		},
		"an invalidation": func(cache string, at int64) (string, string) {
			return ":" + cache + ":tag", fmt.Sprintf("TOKEN.%s..", strconv.FormatInt(at, 36))
		},
		"a mark": func(cache string, at int64) (string, string) {
			return ":" + cache + ":tag", fmt.Sprintf("TOKEN..%s.", strconv.FormatInt(at, 36))
		},
	} {
		for ahead, want := range map[time.Duration]int{100 * time.Millisecond: 0, time.Hour: 1} {
			spied(t, func(t *testing.T, spy *Spy) {
				var logs Logs
				opts := production(spy)
				opts.Tags, opts.Logger = []string{"tag"}, logs.Logger()
				c := New(t, opts)
				spy.Plant(plant(c.Name(), time.Now().Add(ahead).UnixMilli()))
				for range 3 {
					_, _ = c.GetOrElse(t.Context(), "key", Value("v")) // Behind such a claim it times out.
				}
				assert.Equal(t, want, logs.Count("a clock is wrong"), "%s, %v ahead", name, ahead)
			})
		}
	}
}
