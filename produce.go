package cached

import (
	"context"
	"errors"
	"runtime/debug"
	"time"

	"github.com/cached/cached/internal/clock"
)

var errGoexit = errors.New("runtime.Goexit was called")

// product is the outcome of one call of a producer.
type product[V any] struct {
	values map[string]V
	err    error
	call   call // the caller's settings, with the producer's overrides
}

// chore is something to do at intervals while a producer runs.
type chore struct {
	every time.Duration
	do    func(ctx context.Context) // ctx ends when the producer returns
}

// produce calls w's producer for keys. It returns when ctx ends, even if the producer does not.
func (c *Cache[V]) produce(ctx context.Context, w *work[V], keys []string, meanwhile *chore) product[V] {
	start := c.events.start()
	ctx, observed := c.events.startLoad(ctx, len(keys), w.refresh)
	asked := &overrides{}
	running, done := context.WithCancel(ctx)
	defer done()
	result := spawn(context.WithValue(ctx, overridesKey{}, asked), w, keys, done)
	meanwhile.until(running)
	var p product[V]
	if err := context.Cause(ctx); err != nil {
		p.err = named(c.name, err)
	} else {
		p = *result
	}
	observed(p.err)
	c.reportLoad(ctx, w, keys[0], start, p.err)

	var err error
	if p.call, err = asked.applyTo(w.call); err != nil {
		p.call = w.call
		p.call.NoStore = true
		c.events.warn("bad Override: the result is not stored", "key", loggable(keys[0]), "error", err)
	}
	return p
}

// spawn runs a producer in a goroutine of its own, which a panic or a Goexit may end.
// The product is whole once done is called.
func spawn[V any](ctx context.Context, w *work[V], keys []string, done func()) *product[V] {
	p := new(product[V])
	if ctx.Err() != nil {
		return p
	}
	go func() {
		returned := false
		defer func() {
			if r := recover(); r != nil {
				p.err = &PanicError{Value: r, Stack: debug.Stack()}
			} else if !returned {
				p.err = &PanicError{Value: errGoexit, Stack: debug.Stack()}
			}
			done()
		}()
		p.values, p.err = w.callProducer(ctx, keys)
		_ = errors.Is(p.err, ErrNotFound) // A nil pointer in the error panics here, where that is caught.
		returned = true
	}()
	return p
}

func (w *work[V]) callProducer(ctx context.Context, keys []string) (map[string]V, error) {
	if w.many != nil {
		return w.many(ctx, append([]string(nil), keys...))
	}
	value, err := w.one(ctx)
	return map[string]V{keys[0]: value}, err
}

// until returns when ctx ends. A nil chore only waits.
func (c *chore) until(ctx context.Context) {
	for c != nil && clock.Sleep(ctx, c.every) {
		c.do(ctx)
	}
	<-ctx.Done()
}

func (c *Cache[V]) reportLoad(ctx context.Context, w *work[V], key string, start clock.Time, err error) {
	kind := EventLoad
	if w.refresh {
		kind = EventRefresh
	}
	c.events.emit(ctx, kind, start, err)
	// A load that was called off, because nobody wants it any more, has not failed.
	if err == nil || errors.Is(err, ErrNotFound) || errors.Is(ctx.Err(), context.Canceled) {
		return
	}
	c.events.emit(ctx, EventLoadError, start, err)
	if panicked, ok := errors.AsType[*PanicError](err); ok {
		c.events.warn("producer panicked", "key", loggable(key), "panic", panicked.Value, "stack", string(panicked.Stack))
	} else if w.refresh {
		c.events.warn("refresh failed: keeping the stale value", "key", loggable(key), "error", err)
	}
}
