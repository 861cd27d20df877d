package sim

import (
	"context"
	"log/slog"
	"reflect"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
)

// pickOptions leaves Backend to each instance, which has its own connection.
func pickOptions(d dice, backend backendKind) cached.Options {
	opts := randomOptions(d)
	if d.oneIn(6) {
		opts = productionOptions()
	}
	if d.oneIn(2) {
		opts.Observer = observer
	}
	opts.Prefix = pick(d, "", "staging:")
	// A nil Logger is the default one, which TestMain silences.
	opts.Logger = pick(d, nil, slog.New(slog.DiscardHandler))
	switch backend {
	case ownMemory:
		opts.URL = "memory://"
	case bareServers:
		opts.Lease = 0
	}
	return opts
}

func randomOptions(d dice) cached.Options {
	return cached.Options{
		FreshFor:      pick(d, 0, 400*ms, 2*time.Second),
		Expire:        pick(d, 0, 600*ms, 3*time.Second, time.Hour),
		Timeout:       pick(d, 0, 50*ms, 100*ms),
		StaleIfError:  pick(d, 0, time.Second, time.Hour),
		NotFoundFor:   pick(d, 0, 0, 500*ms, time.Hour),
		Jitter:        pick(d, 0, 0, 0.3),
		LoadTimeout:   pick(d, 0, -1, 500*ms, 2*time.Second, 5*time.Second),
		RetryAfter:    pick(d, 0, -1, 200*ms),
		MaxRefreshes:  pick(d, 0, 0, 1),
		Tags:          pick(d, nil, nil, []string{"all"}),
		Hold:          pick(d, cached.Hold{}, cached.Hold{}, randomHold(d)),
		Copy:          d.oneIn(3),
		Codec:         pick(d, nil, codec.JSON, cbor.Codec),
		CompressAbove: pick(d, 0, 0, 16),
		Lease:         pick(d, 0, 0, 300*ms, 2*time.Second),
		Near:          pick(d, cached.Near{}, randomNear(d)),
		MaxLoads:      pick(d, 0, 0, 1, 2),
		SoftTimeout:   pick(d, 0, 100*ms),
		StandbyFor:    pick(d, 0, 0, time.Second, 10*time.Second),
		Version:       pick(d, "", "", "v2"),
	}
}

func randomHold(d dice) cached.Hold {
	return cached.Hold{Max: pick(d, 0, -1, 1), Fetches: pick(d, 0, 2), OwnResult: d.oneIn(2), OwnError: d.oneIn(2)}
}

func randomNear(d dice) cached.Near {
	return cached.Near{MaxEntries: pick(d, 2, 100, 100), For: pick(d, 0, 500*ms, time.Hour)}
}

// productionOptions are the README's, with Near.
func productionOptions() cached.Options {
	return cached.Options{
		FreshFor:     time.Minute,
		Expire:       time.Hour,
		NotFoundFor:  10 * time.Second,
		Jitter:       0.1,
		Timeout:      100 * ms,
		LoadTimeout:  5 * time.Second,
		StaleIfError: time.Hour,
		SoftTimeout:  500 * ms,
		MaxLoads:     20,
		StandbyFor:   10 * time.Second,
		Lease:        2 * time.Second,
		Near:         cached.Near{MaxEntries: 10_000},
	}
}

type refreshKey struct{}

// observer lets a producer see that it is a refresh.
var observer = cached.Observer{
	OnEvent: func(context.Context, cached.Event) {},
	OnLoad: func(ctx context.Context, info cached.LoadInfo) (context.Context, func(error)) {
		return context.WithValue(ctx, refreshKey{}, info.Refresh), func(error) {}
	},
	OnLocalHits: func(string) func(cached.EventKind) { return func(cached.EventKind) {} },
	OnOpen:      func(string, func() cached.Stats) func() { return func() {} },
}

func TestEveryOptionIsBothOnAndOff(t *testing.T) {
	on, off := map[string]bool{}, map[string]bool{}
	var note func(prefix string, v reflect.Value)
	note = func(prefix string, v reflect.Value) {
		for field, value := range v.Fields() {
			name := prefix + field.Name
			if value.Kind() == reflect.Struct {
				note(name+".", value)
				continue
			}
			on[name] = on[name] || !value.IsZero()
			off[name] = off[name] || value.IsZero()
		}
	}
	for seed := range uint64(200) {
		for _, w := range []*world{newWorld(newScenario(seed)), newLayers(seed).world} {
			note("", reflect.ValueOf(w.optionsOf(0)))
			w.closeBackend()
		}
	}
	for name := range on {
		assert.True(t, on[name], "no seed sets Options.%s: add it to randomOptions, and teach it to the checks", name)
		assert.True(t, off[name], "every seed sets Options.%s", name)
	}
}
