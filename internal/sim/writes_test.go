package sim

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/history"
)

var (
	tooLongKey      = strings.Repeat("k", 64<<10+1)
	tooLargePadding = strings.Repeat("-", largestValue)
)

// write changes the origin's rows, tells the cache as a service would, and records that.
func (in *instance) write(ctx context.Context, d dice, c *call) error {
	mistaken := in.habits.Mistakes && !in.settling.Load() && d.oneIn(6)
	switch c.method {
	case "Cache.Set", "Cache.SetMany", "Loader.Prime":
		return in.set(ctx, d, c, mistaken)
	}
	if !c.tagged {
		for _, key := range c.keys {
			in.origin.change(key, in.habits.Deletions && d.oneIn(4))
		}
	}
	keys := c.keys
	effect := history.Removes
	var err error
	switch c.method {
	case "Cache.Unset":
		err = in.cache.Unset(ctx, keys[0])
	case "Loader.Clear":
		err = in.loader.Clear(ctx, rowOf(keys[0]))
	case "Cache.UnsetMany":
		if mistaken {
			c.mistake = "too long a key"
			keys = append(slices.Clone(keys), tooLongKey)
		}
		err = in.cache.UnsetMany(ctx, keys...)
	case "Cache.MarkStale":
		effect = history.Marks
		err = in.cache.MarkStale(ctx, keys...)
	case "Cache.MarkTagsStale":
		effect = history.Marks
		err = in.cache.MarkTagsStale(ctx, keys...)
	case "Cache.InvalidateTags":
		err = in.cache.InvalidateTags(ctx, keys...)
	case "Cache.Clear":
		err = in.cache.Clear(ctx)
	default:
		panic("no way to call " + c.method)
	}
	in.wrote(ctx, c, history.Write{Span: history.Span{Begin: c.Begin}, Effect: effect}, err)
	return err
}

func (in *instance) set(ctx context.Context, d dice, c *call, mistaken bool) error {
	values := map[string]string{}
	var made []*history.Value
	for _, key := range c.keys {
		in.origin.change(key, false)
		id, _ := in.origin.read(key)
		values[key] = valueOf(id)
		v := in.newValue(id, key, c.settings, c.lifetime)
		made = append(made, v)
	}
	in.update(func() { in.values = append(in.values, made...) })
	key := c.keys[0]
	opts := c.opts
	switch {
	case !mistaken:
	case c.many && d.oneIn(2):
		c.mistake = "too long a key"
		values[tooLongKey] = valueOf("none")
	case c.options && d.oneIn(2):
		c.mistake = "a negative Expire"
		opts = append(slices.Clone(opts), cached.Expire(-1))
	default:
		c.mistake = "too large a value"
		values[key] += tooLargePadding
	}
	var err error
	switch c.method {
	case "Cache.Set":
		err = in.cache.Set(ctx, key, values[key], opts...)
	case "Cache.SetMany":
		err = in.cache.SetMany(ctx, values, opts...)
	default:
		err = in.loader.Prime(ctx, rowOf(key), values[key])
	}
	in.update(func() {
		for _, v := range made {
			v.End = in.now()
		}
	})
	in.wrote(ctx, c, history.Write{Span: history.Span{Begin: c.Begin}, Effect: history.Replaces}, err)
	return err
}

// setFunc is a write from when its producer returns.
func (in *instance) setFunc(ctx context.Context, c *call) error {
	key := c.keys[0]
	produce := func(ctx context.Context) (string, error) { return in.produceOne(ctx, key) }
	value, err := in.cache.SetFunc(ctx, key, produce, c.opts...)
	if value == "" {
		return err
	}
	w := history.Write{Effect: history.Replaces}
	in.update(func() {
		i := slices.IndexFunc(in.values, func(v *history.Value) bool { return v.ID == idOf(value) })
		w.Begin = in.values[i].End
		in.values[i].End = in.now()
	})
	in.wrote(ctx, c, w, err)
	return err
}

// newValue returns a value whose producer or Set begins now.
func (in *instance) newValue(id, key string, s cached.Defaults, life lifetime) *history.Value {
	return &history.Value{
		Span:     history.Span{Begin: in.now(), End: history.Never},
		ID:       id,
		Key:      key,
		By:       in.id,
		Tags:     s.Tags,
		FreshFor: s.FreshFor,
		Expire:   s.Expire,

		ExpireAt:     life.expireAt,
		StaleIfError: life.staleIfError,
	}
}

// wrote records a write that ends now, for each key or tag of its call.
func (in *instance) wrote(ctx context.Context, c *call, like history.Write, err error) {
	if errors.Is(err, errors.ErrUnsupported) {
		return
	}
	w := write{Write: like, failed: err != nil, left: ctx.Err() != nil}
	w.Call = c.method
	w.By = in.id
	w.End = in.now()
	in.mu.Lock()
	defer in.mu.Unlock()
	if c.method == "Cache.Clear" {
		in.writes = append(in.writes, w)
		return
	}
	for _, name := range c.keys {
		if c.tagged {
			w.Tag = name
		} else {
			w.Key = name
		}
		in.writes = append(in.writes, w)
	}
}
