package sim

import (
	"context"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/cached/cached"
	"github.com/cached/cached/internal/history"
)

// role is what the checks expect of a call.
type role int

const (
	reads    role = iota // it asks the backend, and returns its errors
	loads                // it may wait for a load
	writes               // it changes keys or tags
	produces             // it runs a producer, and writes the result
	manages              // it is about the cache itself
)

// callKind is a method of the public API, and the way to call it.
type callKind struct {
	method  string
	role    role
	many    bool // it takes several keys or tags
	tagged  bool // it takes tags in place of keys
	options bool // it takes options
}

var (
	getOrElseInfo = callKind{method: "Cache.GetOrElseInfo", role: loads, options: true}
	getMany       = callKind{method: "Cache.GetMany", role: reads, many: true}
	unset         = callKind{method: "Cache.Unset", role: writes}
	markStale     = callKind{method: "Cache.MarkStale", role: writes, many: true}
	markTagsStale = callKind{method: "Cache.MarkTagsStale", role: writes, many: true, tagged: true}
	closeCache    = callKind{method: "Cache.Close", role: manages}
	shutdown      = callKind{method: "Cache.Shutdown", role: manages}
	listKeys      = callKind{method: "Cache.Keys", role: manages}
	setMany       = callKind{method: "Cache.SetMany", role: writes, many: true, options: true}
)

// callKinds are those that a worker picks from.
var callKinds = []callKind{
	getOrElseInfo,
	{method: "Cache.GetOrElse", role: loads, options: true},
	{method: "Cache.GetManyOrElse", role: loads, many: true, options: true},
	{method: "Loader.Load", role: loads},
	{method: "Loader.LoadMany", role: loads, many: true},
	{method: "BatchLoader.Load", role: loads},
	{method: "BatchLoader.LoadMany", role: loads, many: true},
	{method: "Cache.Get", role: reads},
	getMany,
	{method: "Cache.Inspect", role: reads},
	{method: "Cache.Set", role: writes, options: true},
	setMany,
	{method: "Cache.SetFunc", role: produces, options: true},
	{method: "Loader.Prime", role: writes},
	unset,
	{method: "Cache.UnsetMany", role: writes, many: true},
	{method: "Loader.Clear", role: writes},
	markStale,
	markTagsStale,
	{method: "Cache.InvalidateTags", role: writes, many: true, tagged: true},
	{method: "Cache.Clear", role: writes},
	listKeys,
	{method: "Cache.Ping", role: manages},
	{method: "Cache.SetDefaults", role: manages},
	{method: "Cache.Defaults", role: manages},
	{method: "Cache.Stats", role: manages},
	{method: "Cache.Name", role: manages},
}

func TestEveryMethodIsCalled(t *testing.T) {
	known := []string{closeCache.method, shutdown.method, "Cache.SetMode", "Cache.Mode"} // TestLayers changes modes.
	for _, kind := range callKinds {
		known = append(known, kind.method)
	}
	types := map[string]any{"Cache": &cached.Cache[string]{}, "Loader": &cached.Loader[string, string]{}}
	for name, value := range types {
		for method := range reflect.TypeOf(value).Methods() {
			assert.Contains(t, known, name+"."+method.Name, "add it to callKinds, and teach it to the checks")
		}
	}
}

func (k callKind) gathers() bool { return strings.HasPrefix(k.method, "BatchLoader.") }

// newCall returns a call with no options.
func (in *instance) newCall(kind callKind, keys ...string) *call {
	c := &call{callKind: kind, by: in.id, keys: keys, settings: in.cache.Defaults()}
	if strings.Contains(kind.method, "Loader.") {
		c.settings.Tags = append(c.settings.Tags, in.loaderTags()...)
	}
	return c
}

func (in *instance) pickCall(d dice, kind callKind) *call {
	targets := in.keys
	if kind.tagged {
		targets = in.allTags()
	}
	if len(targets) == 0 {
		targets = []string{"unused"}
	}
	c := in.newCall(kind, pick(d, targets...))
	if kind.many && d.oneIn(2) {
		c.keys = some(d, targets)
	}
	if kind.options {
		in.pickCallOptions(d, c)
	}
	return c
}

// pickCallOptions never lengthens Expire, which is how long a tag's record remembers an invalidation.
func (in *instance) pickCallOptions(d dice, c *call) {
	s := &c.settings
	if len(in.tags) > 0 && !d.oneIn(3) {
		tags := some(d, in.tags)
		s.Tags = slices.Concat(s.Tags, tags)
		c.opts = append(c.opts, cached.Tags(tags...))
	}
	if !in.habits.CallOptions {
		return
	}
	switch d.IntN(16) {
	case 0:
		s.FreshFor = pick(d, 0, 100*ms)
		c.opts = append(c.opts, cached.FreshFor(s.FreshFor))
	case 1:
		s.Expire = 300 * ms
		c.opts = append(c.opts, cached.Expire(s.Expire))
	case 2:
		s.Timeout = pick(d, 30*ms, 200*ms)
		c.opts = append(c.opts, cached.Timeout(s.Timeout))
	case 3:
		s.LoadTimeout = pick(d, 300*ms, 3*time.Second)
		c.opts = append(c.opts, cached.LoadTimeout(s.LoadTimeout))
	case 4:
		s.SoftTimeout = pick(d, 0, 30*ms)
		c.opts = append(c.opts, cached.SoftTimeout(s.SoftTimeout))
	case 5:
		s.NoStore = true
		c.opts = append(c.opts, cached.NoStore())
	case 6, 7:
		c.lifetime.expireAt = in.pickExpireAt(d)
		c.opts = append(c.opts, cached.ExpireAt(in.start.Add(c.lifetime.expireAt)))
	case 8, 9:
		c.lifetime.staleIfError = pickStaleIfError(d)
		c.opts = append(c.opts, cached.StaleIfError(*c.lifetime.staleIfError))
	}
}

// pickExpireAt returns a time that has passed, is near, or is after the shorter Expires.
func (in *instance) pickExpireAt(d dice) time.Duration {
	return max(1, in.now()+pick(d, -ms, d.between(ms, 300*ms), d.between(300*ms, 2*time.Second)))
}

func pickStaleIfError(d dice) *time.Duration { return new(pick(d, 0, 200*ms, 2*time.Second)) }

type callKey struct{}

// do makes a call, and records it. Its producers find it in their context.
func (in *instance) do(ctx context.Context, d dice, c *call) {
	c.Span = history.Span{Begin: in.now(), End: history.Never}
	c.deadline = history.Never
	if deadline, has := ctx.Deadline(); has {
		c.deadline = deadline.Sub(in.start)
	}
	in.update(func() { in.calls = append(in.calls, c) })
	ctx = context.WithValue(ctx, callKey{}, c)
	var err error
	switch c.role {
	case reads, loads:
		err = in.read(ctx, c)
	case writes:
		err = in.write(ctx, d, c)
	case produces:
		err = in.setFunc(ctx, c)
	case manages:
		err = in.manage(ctx, d, c)
	}
	left := ctx.Err() != nil
	in.update(func() {
		c.End = in.now()
		c.err = err
		c.left = left
	})
}

func (in *instance) manage(ctx context.Context, d dice, c *call) error {
	switch c.method {
	case "Cache.Ping":
		return in.cache.Ping(ctx)
	case "Cache.SetDefaults":
		freshFor := in.opts.FreshFor / pick[time.Duration](d, 1, 2)
		return in.cache.SetDefaults(cached.FreshFor(freshFor), cached.SoftTimeout(pick(d, 0, in.opts.SoftTimeout)))
	case "Cache.Defaults":
		in.cache.Defaults()
	case "Cache.Stats":
		in.cache.Stats()
	case "Cache.Name":
		in.cache.Name()
	case "Cache.Close":
		return in.cache.Close()
	case "Cache.Shutdown":
		return in.cache.Shutdown(ctx)
	case "Cache.Keys":
		_, err := in.list(ctx, pick(d, "", c.keys[0][:1], c.keys[0]))
		return err
	default:
		panic("no way to call " + c.method)
	}
	return nil
}
