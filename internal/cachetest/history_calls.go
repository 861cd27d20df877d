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
	"github.com/cached/cached/internal/history"
)

const historyTag = "tag"

// errNothing is also ErrOrigin, since a batch loader hides ErrNotFound from the callers of several keys.
var errNothing = fmt.Errorf("%w: %w", ErrOrigin, cached.ErrNotFound)

// actor makes one instance's calls of a history.
type actor struct {
	*recorder
	id      int
	cache   *Cache
	styles  []style
	running atomic.Int64
	crowded atomic.Bool
}

type batchProducer = func(context.Context, []string) (map[string]string, error)

// style is a way to tag a load: the caller names the tag, or only the producer does.
type style struct {
	opts    []cached.Option
	produce batchProducer
	loader  *cached.Loader[string, string]
}

func newActor(h *recorder, id int, c *Cache) *actor {
	a := &actor{recorder: h, id: id, cache: c}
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
func (a *actor) producer(tag func(context.Context, string)) batchProducer {
	return func(ctx context.Context, keys []string) (map[string]string, error) {
		made := history.Value{By: a.id, Loaded: true}
		made.Begin = a.now()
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
		a.made(values, made)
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
	c, ctx := a.cache, a.t.Context()
	opts := a.styles[0].opts
	w := history.Write{By: a.id}
	w.Begin = a.now()
	var (
		values map[string]string
		err    error
	)
	switch many := len(keys) > 1; {
	case kind == 0 && a.clears:
		keys = historyKeys
		w.Call, err = "Clear", c.Clear(ctx)
	case kind < 3 && a.Tags:
		w.Tag = historyTag
		w.Call, err = "InvalidateTags", c.InvalidateTags(ctx, historyTag)
	case kind < 5 && a.Tags:
		w.Tag = historyTag
		w.Effect = history.Marks
		w.Call, err = "MarkTagsStale", c.MarkTagsStale(ctx, historyTag)
	case kind%3 == 0 && many:
		values = a.newValues(keys)
		w.Effect = history.Replaces
		w.Call, err = "SetMany", c.SetMany(ctx, values, opts...)
	case kind%3 == 0:
		values = a.newValues(keys)
		w.Effect = history.Replaces
		w.Call, err = "Set", c.Set(ctx, keys[0], values[keys[0]], opts...)
	case kind%3 == 1:
		w.Effect = history.Marks
		w.Call, err = "MarkStale", c.MarkStale(ctx, keys...)
	case many:
		w.Call, err = "UnsetMany", c.UnsetMany(ctx, keys...)
	default:
		w.Call, err = "Unset", c.Unset(ctx, keys[0])
	}
	a.made(values, history.Value{Span: w.Span, By: a.id})
	if !assert.NoError(a.t, err, w.Call) {
		return
	}
	if w.Tag != "" {
		a.wrote(w)
		return
	}
	for _, key := range keys {
		w.Key = key
		a.wrote(w)
	}
}

func (a *actor) read(keys []string, kind int, s style) {
	c, ctx := a.cache, a.t.Context()
	key := keys[0]
	saw := map[string]string{}
	r := history.Read{By: a.id}
	r.Begin = a.now()
	var err error
	if kind == 3 {
		s.opts = append([]cached.Option{cached.NoStore()}, s.opts...)
	}
	switch many := len(keys) > 1; {
	case kind == 0 && many:
		r.Call = "GetMany"
		saw, err = c.GetMany(ctx, keys)
	case kind == 0:
		r.Call = "Get"
		saw[key], _, err = c.Get(ctx, key)
	case kind < 3 && many:
		r.Call = "LoadMany"
		saw, err = s.loader.LoadMany(ctx, keys)
	case kind < 3:
		r.Call = "Load"
		saw[key], err = s.loader.Load(ctx, key)
	case many:
		r.Call = "GetManyOrElse"
		saw, err = c.GetManyOrElse(ctx, keys, s.produce, s.opts...)
	default:
		var info cached.Info
		saw[key], info, err = c.GetOrElseInfo(ctx, key, func(ctx context.Context) (string, error) {
			values, err := s.produce(ctx, keys)
			return values[key], err
		}, s.opts...)
		r.Call = fmt.Sprintf("GetOrElse (%v)", info.Source)
		if info.Source == cached.Fresh {
			r.Source = history.Fresh
		}
	}
	if !errors.Is(err, ErrOrigin) && !errors.Is(err, cached.ErrNotFound) && !errors.Is(err, cached.ErrHoldFull) {
		assert.NoError(a.t, err, r.Call)
	}
	for key, value := range saw {
		if value != "" {
			r.Key = key
			r.Value = value
			a.saw(r)
		}
	}
}
