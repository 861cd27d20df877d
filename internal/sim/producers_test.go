package sim

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"slices"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/history"
)

const longestHang = 7 * time.Second

var errOrigin = errors.New("the origin failed")

func (in *instance) produceOne(ctx context.Context, key string) (string, error) {
	values, err := in.produce(ctx, []string{key})
	value, found := values[key]
	if err == nil && !found {
		err = cached.ErrNotFound
	}
	return value, err
}

// produce is every producer. It reads its rows first, so that a write can overtake it.
func (in *instance) produce(ctx context.Context, keys []string) (map[string]string, error) {
	in.producing.Add(1)
	defer in.producing.Add(-1)
	keys = slices.Sorted(slices.Values(keys))
	d := newDice(in.seed, in.id, in.now(), keys...)
	habits := in.habits
	if in.settling.Load() {
		habits = noHabits
	}
	r, settings := in.beginRun(ctx, keys)
	result := &result{outcome: failed, noStore: settings.NoStore}
	defer in.endRun(r, result)
	var life lifetime
	if r.call != nil {
		life = r.call.lifetime
	}

	for _, key := range keys {
		if habits.Deletions && d.oneIn(10) {
			in.origin.change(key, d.oneIn(2)) // Nobody tells the cache.
		}
		id, deleted := in.origin.read(key)
		v := in.newValue(id, key, settings, life)
		v.Loaded = r.isLoad()
		v.NotFound = deleted
		result.values = append(result.values, v)
	}
	in.notePrevious(ctx, r, settings)
	if habits.Nesting && d.oneIn(3) {
		in.readAnother(ctx, d, r)
	}
	if !in.takeTime(ctx, d, r, habits) {
		result.outcome = cancelled
		if habits.Hangs && d.oneIn(2) {
			return result.answer(), nil // The cache has to drop it, or give it only to those who wait.
		}
		result.values = nil
		return nil, ctx.Err()
	}
	if habits.Failures && d.oneIn(5) {
		result.values = nil
		return nil, fail(d)
	}
	answer := result.answer()
	var err error
	if habits.Failures && len(keys) > 1 && d.oneIn(2) {
		// Its value stays in the answer, and the cache must not store it.
		key := pick(d, keys...)
		result.failedKey = key
		result.values = slices.DeleteFunc(result.values, func(v *history.Value) bool { return v.Key == key })
		err = cached.KeyErrors[string]{key: damagedRow(key)}
	}
	if habits.Overrides && d.oneIn(2) {
		in.override(ctx, d, result)
	}
	result.outcome = answered
	return answer, err
}

var noHabits habits

// result is how a run ends.
type result struct {
	outcome   outcome
	failedKey string
	noStore   bool
	values    []*history.Value
}

func (r *result) answer() map[string]string {
	values := map[string]string{}
	for _, v := range r.values {
		if !v.NotFound {
			values[v.Key] = valueOf(v.ID)
		}
	}
	return values
}

func fail(d dice) error {
	switch d.IntN(6) {
	case 0:
		panic(errOrigin)
	case 1:
		runtime.Goexit()
	}
	return errOrigin
}

// beginRun records a run, and returns the settings of its load.
func (in *instance) beginRun(ctx context.Context, keys []string) (*run, cached.Defaults) {
	r := &run{by: in.id, keys: keys, outcome: running, wantedUntil: history.Never}
	r.Span = history.Span{Begin: in.now(), End: history.Never}
	r.call, _ = ctx.Value(callKey{}).(*call)
	r.refresh, _ = ctx.Value(refreshKey{}).(bool)
	in.mu.Lock()
	defer in.mu.Unlock()
	in.runs = append(in.runs, r)
	if r.call != nil {
		r.asked = r.call.Begin
		return r, r.call.settings
	}
	// A refresh outlives its call, so one that has just ended may be the one that asked.
	r.asked = r.Begin
	for _, c := range in.calls {
		recent := c.gathers() && c.by == in.id && c.End > r.Begin-2*clientTimeout
		if recent && slices.ContainsFunc(c.keys, func(key string) bool { return slices.Contains(keys, key) }) {
			r.asked = min(r.asked, c.Begin)
		}
	}
	tags := slices.Concat(in.opts.Tags, in.loaderTags())
	return r, cached.Defaults{FreshFor: in.opts.FreshFor, Expire: in.opts.Expire, Tags: tags}
}

func (in *instance) endRun(r *run, result *result) {
	in.mu.Lock()
	defer in.mu.Unlock()
	r.End = in.now()
	r.wantedUntil = min(r.wantedUntil, r.End)
	r.outcome = result.outcome
	r.failedKey = result.failedKey
	r.noStore = result.noStore
	r.values = map[string]*history.Value{}
	for _, v := range result.values {
		v.End = r.End
		if v.NotFound {
			v.FreshFor = 0
			v.Expire = cmp.Or(in.opts.NotFoundFor, time.Nanosecond)
		}
		r.values[v.Key] = v
		in.values = append(in.values, v)
	}
}

func (in *instance) notePrevious(ctx context.Context, r *run, settings cached.Defaults) {
	value, found := cached.Previous[string](ctx)
	if !found {
		return
	}
	in.update(func() {
		in.reads = append(in.reads, history.Read{
			Span:   history.Span{Begin: r.asked, End: r.Begin},
			Call:   "Previous",
			By:     in.id,
			Key:    r.keys[0],
			Tags:   settings.Tags,
			Value:  idOf(value),
			Source: history.Previous,
		})
	})
}

// readAnother reads a key that comes after all those of its call, so that no load needs itself.
func (in *instance) readAnother(ctx context.Context, d dice, r *run) {
	last := slices.Max(r.keys)
	if r.call != nil {
		last = slices.Max(r.call.keys)
	}
	later := slices.DeleteFunc(slices.Clone(in.keys), func(key string) bool { return key <= last })
	if len(later) == 0 {
		return
	}
	c := in.newCall(getOrElseInfo, pick(d, later...))
	c.nested = true
	c.outer = r
	in.do(ctx, d, c)
	in.update(func() { r.readStale = c.gotStale })
}

// takeTime reports false if ctx has ended.
func (in *instance) takeTime(ctx context.Context, d dice, r *run, habits habits) bool {
	took := d.between(ms, 10*ms)
	hangs := habits.Hangs && d.oneIn(12)
	if hangs {
		took = d.between(time.Second, longestHang)
	} else if habits.Slowness && d.oneIn(2) {
		took = d.between(10*ms, 700*ms)
	}
	end := in.now() + took
	if clock.Sleep(ctx, took) {
		return true
	}
	in.update(func() {
		r.wantedUntil = in.now()
		r.cutByClose = errors.Is(context.Cause(ctx), cached.ErrClosed)
	})
	if hangs && d.oneIn(2) {
		time.Sleep(end - in.now())
	}
	return false
}

// override sets an option for the whole result, or for one of its keys.
func (in *instance) override(ctx context.Context, d dice, result *result) {
	if slices.ContainsFunc(result.values, func(v *history.Value) bool { return v.NotFound }) {
		return
	}
	if d.oneIn(8) {
		result.noStore = true
		cached.Override(ctx, cached.NoStore())
		return
	}
	values := result.values
	apply := func(opt cached.Option) { cached.Override(ctx, opt) }
	if d.oneIn(2) {
		one := pick(d, values...)
		values = []*history.Value{one}
		apply = func(opt cached.Option) { cached.OverrideKey(ctx, one.Key, opt) }
	}
	var change func(*history.Value)
	switch {
	case d.oneIn(5):
		at := in.pickExpireAt(d)
		apply(cached.ExpireAt(in.start.Add(at)))
		change = func(v *history.Value) { v.ExpireAt = min(cmp.Or(v.ExpireAt, at), at) }
	case d.oneIn(5):
		kept := pickStaleIfError(d)
		apply(cached.StaleIfError(*kept))
		change = func(v *history.Value) { v.StaleIfError = kept }
	case len(in.tags) > 0 && !d.oneIn(4):
		tags := some(d, in.tags)
		apply(cached.Tags(tags...))
		change = func(v *history.Value) { v.ProducerTags = tags }
	case d.oneIn(2):
		apply(cached.FreshFor(150 * ms))
		change = func(v *history.Value) { v.FreshFor = 150 * ms }
	default:
		apply(cached.Expire(400 * ms))
		change = func(v *history.Value) { v.Expire = 400 * ms }
	}
	for _, v := range values {
		change(v)
	}
}
