package cachetest

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
)

const historyTag = "tag"

// errNothing is also ErrOrigin, since a batch loader hides ErrNotFound from the callers of several keys.
var errNothing = fmt.Errorf("%w: %w", ErrOrigin, cached.ErrNotFound)

// actor makes one instance's calls of a history.
type actor struct {
	*history
	id      int
	cache   *Cache
	styles  []style
	running atomic.Int64
	crowded atomic.Bool
}

// style is a way to tag a load: the caller names the tag, or only the producer does.
type style struct {
	opts    []cached.Option
	produce func(context.Context, []string) (map[string]string, error)
	loader  *cached.Loader[string, string]
}

func newActor(h *history, id int, c *Cache) *actor {
	a := &actor{history: h, id: id, cache: c}
	add := func(opts []cached.Option, tag func(context.Context, string)) {
		produce := a.producer(tag)
		loader := cached.NewBatchLoader(c, produce, cached.Batch{Wait: 200 * time.Microsecond}, opts...)
		a.styles = append(a.styles, style{opts, produce, loader})
	}
	if !h.Tags {
		add(nil, func(context.Context, string) {})
		return a
	}
	tags := cached.Tags(historyTag)
	add([]cached.Option{tags}, func(context.Context, string) {})
	add(nil, func(ctx context.Context, key string) {
		if key == historyKeys[0] {
			cached.OverrideKey(ctx, key, tags)
		} else {
			cached.Override(ctx, tags)
		}
	})
	return a
}

// producer is slow, so that writes overtake it, and sometimes has no value.
func (a *actor) producer(tag func(context.Context, string)) func(context.Context, []string) (map[string]string, error) {
	return func(ctx context.Context, keys []string) (map[string]string, error) {
		made := a.now()
		defer a.running.Add(-1)
		if running := a.running.Add(1); a.MaxLoads > 0 && running > int64(a.MaxLoads) {
			a.crowded.Store(true)
		}
		random := rand.New(rand.NewPCG(2, uint64(a.ids.Add(1)))) //nolint:gosec // Seeded on purpose.
		time.Sleep(time.Duration(random.IntN(2000)) * time.Microsecond)
		for _, key := range keys {
			tag(ctx, key)
		}
		if err := []error{ErrOrigin, errNothing, nil}[min(random.IntN(12), 2)]; err != nil {
			return nil, err
		}
		values := a.newValues(keys)
		a.date(values, made)
		return values, nil
	}
}

func (a *actor) step(random *rand.Rand) {
	time.Sleep(time.Duration(random.IntN(500)) * time.Microsecond)
	keys := historyKeys
	if i := random.IntN(len(keys)); random.IntN(4) > 0 {
		keys = keys[i : i+1]
	}
	if kind := random.IntN(60); kind < 12 {
		a.write(keys, kind)
	} else if a.producersTag {
		a.read(keys, kind%8, a.styles[random.IntN(len(a.styles))])
	} else {
		a.read(keys, kind%8, a.styles[0])
	}
}

func (a *actor) write(keys []string, kind int) {
	c, ctx, opts, ordered := a.cache, a.t.Context(), a.styles[0].opts, a.Ordered
	e := event{by: a.id, begin: a.now()}
	var (
		values map[string]string
		err    error
	)
	switch many := len(keys) > 1; {
	case kind == 0 && a.clears:
		e.call, keys, err = "Clear", historyKeys, c.Clear(ctx)
	case kind < 3 && a.Tags:
		e.call, keys, ordered, err = "InvalidateTags", historyKeys, true, c.InvalidateTags(ctx, historyTag)
	case kind < 5 && a.Tags:
		e.call, e.mark, keys, ordered, err = "MarkTagsStale", true, historyKeys, true, c.MarkTagsStale(ctx, historyTag)
	case kind%3 == 0 && many:
		values = a.newValues(keys)
		e.call, err = "SetMany", c.SetMany(ctx, values, opts...)
	case kind%3 == 0:
		values = a.newValues(keys)
		e.call, err = "Set", c.Set(ctx, keys[0], values[keys[0]], opts...)
	case kind%3 == 1:
		e.call, e.mark, err = "MarkStale", true, c.MarkStale(ctx, keys...)
	case many:
		e.call, err = "UnsetMany", c.UnsetMany(ctx, keys...)
	default:
		e.call, err = "Unset", c.Unset(ctx, keys[0])
	}
	a.date(values, a.now())
	if assert.NoError(a.t, err, e.call) && ordered {
		for _, e.key = range keys {
			a.record(e)
		}
	}
}

func (a *actor) read(keys []string, kind int, s style) {
	c, ctx, key, saw := a.cache, a.t.Context(), keys[0], map[string]string{}
	e := event{by: a.id, begin: a.now()}
	var err error
	if kind == 3 {
		s.opts = append([]cached.Option{cached.NoStore()}, s.opts...)
	}
	switch many := len(keys) > 1; {
	case kind == 0 && many:
		e.call = "GetMany"
		saw, err = c.GetMany(ctx, keys)
	case kind == 0:
		e.call = "Get"
		saw[key], _, err = c.Get(ctx, key)
	case kind < 3 && many:
		e.call = "LoadMany"
		saw, err = s.loader.LoadMany(ctx, keys)
	case kind < 3:
		e.call = "Load"
		saw[key], err = s.loader.Load(ctx, key)
	case many:
		e.call = "GetManyOrElse"
		saw, err = c.GetManyOrElse(ctx, keys, s.produce, s.opts...)
	default:
		var info cached.Info
		saw[key], info, err = c.GetOrElseInfo(ctx, key, func(ctx context.Context) (string, error) {
			values, err := s.produce(ctx, keys)
			return values[key], err
		}, s.opts...)
		e.call, e.fresh = fmt.Sprintf("GetOrElse (%v)", info.Source), info.Source == cached.Fresh
	}
	if !errors.Is(err, ErrOrigin) && !errors.Is(err, cached.ErrNotFound) && !errors.Is(err, cached.ErrHoldFull) {
		assert.NoError(a.t, err, e.call)
	}
	for e.key, e.saw = range saw {
		if e.saw != "" && assert.Equal(a.t, e.key, e.saw[:1], "another key's value") {
			a.record(e)
		}
	}
}
