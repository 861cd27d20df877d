package load

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"pgregory.net/rapid"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/store"
	_ "github.com/cached/cached/internal/testkit/seeded"
)

// actor is one call on an engine. Times are milliseconds.
type actor struct {
	Does                    string
	Keys                    []string
	At, Takes, Leaves, Ends int
	Err                     error
	Gathers, Omits, NoStore bool
}

var actors = rapid.Custom(func(t *rapid.T) actor {
	ms := rapid.IntRange(1, 12)
	return actor{
		Does:    rapid.SampledFrom([]string{"load", "load", "load", "refresh", "write", "clear", "invalidate"}).Draw(t, "does"),
		Keys:    rapid.SliceOfNDistinct(rapid.SampledFrom([]string{"a", "b", "c"}), 1, 3, rapid.ID).Draw(t, "keys"),
		At:      ms.Draw(t, "at"),
		Takes:   ms.Draw(t, "takes"),
		Leaves:  2 * ms.Draw(t, "leaves"),
		Ends:    2 * ms.Draw(t, "ends"),
		Err:     rapid.SampledFrom([]error{nil, nil, fault.ErrNotFound, errors.New("failed")}).Draw(t, "err"),
		Gathers: rapid.Bool().Draw(t, "gathers"),
		Omits:   rapid.Bool().Draw(t, "omits"),
		NoStore: rapid.Bool().Draw(t, "no store"),
	}
})

func millis(n int) time.Duration { return time.Duration(n) * time.Millisecond }

// slowStore counts the write-backs and writes of each key that are under way.
type slowStore struct {
	store.Noop[string]
	t    *testing.T
	busy map[string]*[2]atomic.Int32
}

func (s slowStore) Write(_ context.Context, changes []store.Change[string], op store.Op) {
	side := map[bool]int{true: 1}[op.Insist]
	for _, c := range changes {
		s.busy[c.Key][side].Add(1)
		defer s.busy[c.Key][side].Add(-1)
		assert.Zero(s.t, s.busy[c.Key][1-side].Load(), "a write and a write-back of one key overlap")
	}
	time.Sleep(time.Millisecond)
}

func (s slowStore) Clear(ctx context.Context, op store.Op) error {
	s.Write(ctx, []store.Change[string]{{Key: "a"}, {Key: "b"}, {Key: "c"}}, op)
	return nil
}

func (a actor) request(g *Gatherer[string]) *Request[string] {
	req := &Request[string]{Settings: Settings{LoadTimeout: millis(a.Ends), NoStore: a.NoStore, Tags: a.Keys[1:]}}
	if len(a.Keys) == 1 {
		req.One = func(ctx context.Context) (string, error) { clock.Sleep(ctx, millis(a.Takes)); return a.Keys[0], a.Err }
		return req
	}
	if a.Gathers {
		req.Gather = g
	}
	req.Many = func(ctx context.Context, keys []string) (map[string]string, error) {
		clock.Sleep(ctx, millis(a.Takes))
		values := map[string]string{}
		for _, key := range keys[map[bool]int{true: 1}[a.Omits]:] {
			values[key] = key
		}
		return values, a.Err
	}
	return req
}

func (a actor) act(t *testing.T, e *Engine[string], g *Gatherer[string]) {
	time.Sleep(millis(a.At))
	ctx, cancel := context.WithTimeout(t.Context(), millis(a.Leaves))
	defer cancel()
	var misses []Miss[string]
	for _, key := range a.Keys {
		misses = append(misses, Miss[string]{Key: key, Mark: e.Mark(key)})
	}
	switch start, write := time.Now(), (store.Op{Insist: true}); a.Does {
	case "load":
		e.LoadMany(ctx, misses, a.request(g), func(key string, r Result[string]) {
			assert.True(t, r.Err != nil || r.Entry.Value == key, "no answer, or another key's")
		})
		assert.LessOrEqual(t, time.Since(start), millis(min(a.Leaves, a.Ends)))
	case "refresh":
		e.Refresh(ctx, misses, a.request(g))
	case "write":
		e.Write(t.Context(), []store.Change[string]{{Key: a.Keys[0]}}, write)
	case "invalidate":
		assert.NoError(t, e.Invalidate(t.Context(), a.Keys[:1], store.Put, write))
	default:
		assert.NoError(t, e.Clear(t.Context(), write))
	}
}

func TestEveryCallEndsInTimeAndNothingIsLeftBehind(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		config := Config[string]{
			Hold:     Hold{rapid.IntRange(-1, 2).Draw(rt, "max"), rapid.IntRange(0, 3).Draw(rt, "fetches"), rapid.Bool().Draw(rt, "result"), rapid.Bool().Draw(rt, "error")},
			PartSize: rapid.IntRange(1, 3).Draw(rt, "part"), MaxLoads: rapid.IntRange(0, 2).Draw(rt, "loads"), MaxRefreshes: 2, MaxPauses: 10,
			Events:  event.NewRecorder("test", slog.New(slog.DiscardHandler), event.Hooks{}),
			Isolate: func(value string) (string, error) { return value, nil },
		}
		cast := rapid.SliceOfN(actors, 10, 40).Draw(rt, "actors")
		synctest.Test(t, func(t *testing.T) {
			config.Store = slowStore{t: t, busy: map[string]*[2]atomic.Int32{"a": {}, "b": {}, "c": {}}}
			e, g := New(config), &Gatherer[string]{Max: 2, Wait: time.Millisecond}
			var wg sync.WaitGroup
			for _, a := range cast {
				wg.Go(func() { a.act(t, e, g) })
			}
			wg.Wait()
			time.Sleep(time.Hour)
			e.table.each(func(s *shard[string]) { assert.Empty(t, s.slots) })
			assert.Zero(t, e.refreshes.Load())
			if e.room != nil {
				e.room.mu.Lock()
				defer e.room.mu.Unlock()
				assert.Equal(t, config.MaxLoads, e.room.free)
			}
		})
	})
}
