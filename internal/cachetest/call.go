package cachetest

import (
	"context"
	"sync/atomic"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/cached/cached"
)

// Call is a call in a goroutine of its own. Its fields are set once Done is closed.
type Call struct {
	Done   chan struct{}
	Value  string
	Values map[string]string
	Info   cached.Info
	Err    error
}

func start(run func(*Call)) *Call {
	call := &Call{Done: make(chan struct{})}
	go func() {
		defer close(call.Done)
		run(call)
	}()
	return call
}

// Go starts f.
func Go(f func() error) *Call { return start(func(call *Call) { call.Err = f() }) }

// Ask starts a GetOrElse.
func Ask(ctx context.Context, c *Cache, key string, produce cached.Producer[string], opts ...cached.Option) *Call {
	return start(func(call *Call) { call.Value, call.Info, call.Err = c.GetOrElseInfo(ctx, key, produce, opts...) })
}

// AskMany starts a GetManyOrElse.
func AskMany(ctx context.Context, c *Cache, produce func(context.Context, []string) (map[string]string, error), keys ...string) *Call {
	return start(func(call *Call) { call.Values, call.Err = c.GetManyOrElse(ctx, keys, produce) })
}

// Pending reports whether the call has yet to return.
func (c *Call) Pending() bool {
	select {
	case <-c.Done:
		return false
	default:
		return true
	}
}

// Returns waits for the call, and checks its value and where that came from.
func (c *Call) Returns(t testing.TB, want string, source cached.Source) {
	t.Helper()
	c.Ends(t, nil)
	require.Equal(t, want, c.Value)
	require.Equal(t, source.String(), c.Info.Source.String())
}

// Ends waits for the call, and checks that its error is want, which may be nil.
func (c *Call) Ends(t testing.TB, want error) *Call {
	t.Helper()
	Receive(t, c.Done)
	require.ErrorIs(t, c.Err, want)
	return c
}

// Origin is a producer that waits for the test to say what it returns.
// It ignores its context, and returns when the test ends.
type Origin struct {
	t     testing.TB
	loads chan *Load
	calls atomic.Int64
}

// Load is one call of an Origin.
type Load struct {
	Ctx  context.Context
	Keys []string // of a batch

	values map[string]string
	err    error
	done   chan struct{}
}

// NewOrigin returns an origin that has had no calls.
func NewOrigin(t testing.TB) *Origin { return &Origin{t: t, loads: make(chan *Load, 1024)} }

// Produce is a [cached.Producer].
func (o *Origin) Produce(ctx context.Context) (string, error) {
	values, err := o.ProduceMany(ctx, nil)
	return values[""], err
}

// ProduceMany is a batch producer.
func (o *Origin) ProduceMany(ctx context.Context, keys []string) (map[string]string, error) {
	load := &Load{Ctx: ctx, Keys: keys, done: make(chan struct{})}
	o.calls.Add(1)
	o.loads <- load
	select {
	case <-load.done:
		return load.values, load.err
	case <-o.t.Context().Done():
		return nil, ErrOrigin
	}
}

// Next waits for the origin's next call.
func (o *Origin) Next() *Load {
	o.t.Helper()
	return Receive(o.t, o.loads)
}

// Calls returns the number of calls so far.
func (o *Origin) Calls() int { return int(o.calls.Load()) }

// Return ends the load with a value.
func (l *Load) Return(value string) { l.ReturnMany(map[string]string{"": value}, nil) }

// Fail ends the load with an error.
func (l *Load) Fail(err error) { l.ReturnMany(nil, err) }

// ReturnMany ends a batch's load.
func (l *Load) ReturnMany(values map[string]string, err error) {
	l.values, l.err = values, err
	close(l.done)
}
