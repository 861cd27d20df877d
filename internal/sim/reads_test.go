package sim

import (
	"context"
	"errors"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/history"
)

// read makes a call that reads, and records its answer for each key.
func (in *instance) read(ctx context.Context, c *call) error {
	values, info, err := in.ask(ctx, c)
	r := history.Read{Call: c.method, By: in.id, Tags: c.settings.Tags, Source: history.SourceOf(info.Source)}
	r.Span = history.Span{Begin: c.Begin, End: in.now()}
	r.Nested = c.nested
	r.StaleIfError = c.lifetime.staleIfError
	if c.role == reads {
		r.Source = history.Cached
	}
	if info.Source != 0 {
		r.Call += " (" + info.Source.String() + ")"
	}
	saysNotFound := errors.Is(err, cached.ErrNotFound)
	failures, alone := keyErrorsOf(err)
	if c.many {
		saysNotFound = c.role == loads && (err == nil || alone)
	}
	in.checkKeyErrors(c, values, err)
	in.update(func() {
		c.source = info.Source
		c.gotStale = isStale(info, err)
		for _, key := range c.keys {
			r.Key = key
			r.Value = idOf(values[key])
			if r.Value != "" || (saysNotFound && failures[key] == nil) {
				in.reads = append(in.reads, r)
			}
		}
	})
	return err
}

// isStale reports whether an answer may be stale. One from a load is, if it was marked or built from a stale value.
func isStale(info cached.Info, err error) bool {
	if errors.Is(err, cached.ErrNotFound) {
		return info.Source != cached.Fresh // Its Info has no time.
	}
	return info.Source != cached.Fresh && !info.FreshUntil.IsZero() && !info.FreshUntil.After(time.Now())
}

func (in *instance) ask(ctx context.Context, c *call) (values map[string]string, info cached.Info, err error) {
	key := c.keys[0]
	produce := func(ctx context.Context) (string, error) { return in.produceOne(ctx, key) }
	values = map[string]string{}
	switch c.method {
	case "Cache.GetOrElse":
		values[key], err = in.cache.GetOrElse(ctx, key, produce, c.opts...)
	case "Cache.GetOrElseInfo":
		values[key], info, err = in.cache.GetOrElseInfo(ctx, key, produce, c.opts...)
	case "Cache.GetManyOrElse":
		values, err = in.cache.GetManyOrElse(ctx, c.keys, in.produce, c.opts...)
	case "Loader.Load":
		values[key], err = in.loader.Load(ctx, rowOf(key))
	case "Loader.LoadMany":
		values, err = loadRows(ctx, in.loader, c.keys)
	case "BatchLoader.Load":
		values[key], err = in.batchLoader.Load(ctx, rowOf(key))
	case "BatchLoader.LoadMany":
		values, err = loadRows(ctx, in.batchLoader, c.keys)
	case "Cache.Get":
		values[key], _, err = in.cache.Get(ctx, key)
	case "Cache.GetMany":
		values, err = in.cache.GetMany(ctx, c.keys)
	case "Cache.Inspect":
		_, err = in.cache.Inspect(ctx, key)
	default:
		panic("no way to call " + c.method)
	}
	return values, info, err
}
