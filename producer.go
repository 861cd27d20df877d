package cached

import (
	"context"
	"errors"

	"github.com/cached/cached/internal/load"
)

// Producer makes the value of a key. Its context has the values of the caller's,
// but not its cancellation or deadline: other callers may want the result.
//
// It can run after the call that passed it has returned. So it must not use
// anything that ends with a request, such as a transaction or a router's context.
type Producer[V any] func(ctx context.Context) (V, error)

// Override sets [FreshFor], [Expire], [ExpireAt], [StaleIfError] or [NoStore], or adds [Tags], for the
// result of the producer whose context is ctx. With any other context it does nothing.
// If one of those tags is invalidated while the producer runs, the result is not stored.
//
// After any other option, or a negative duration, the result is returned but
// not stored, and the mistake is logged.
func Override(ctx context.Context, opts ...Option) { load.Override(ctx, nil, edit(opts)) }

// OverrideKey is [Override] for one key of a batch, and applies on top of it. For a
// [Loader], that is the [KeyOf] of its own key. A key that is not being loaded is ignored.
func OverrideKey(ctx context.Context, key string, opts ...Option) {
	load.Override(ctx, &key, edit(opts))
}

func edit(opts []Option) load.Edit {
	opts = own(opts)
	return func(s *load.Settings) error {
		for _, opt := range opts {
			if opt.kind == timeoutOption || opt.kind == loadTimeoutOption || opt.kind == softTimeoutOption {
				return errors.New("only FreshFor, Expire, ExpireAt, StaleIfError, Tags and NoStore can be overridden")
			}
		}
		return apply(s, opts)
	}
}

// Previous returns the value that the producer whose context is ctx is about to replace:
// a stale one, or one kept by [Options.StaleIfError]. It never returns a value that was
// removed or invalidated, and finds none in [Cache.SetFunc] or in a batch of several keys.
//
// Other callers may be reading that value, so do not change it unless [Options.Copy] is set.
func Previous[V any](ctx context.Context) (value V, found bool) {
	if e := load.Previous(ctx); e != nil {
		if pointer, ok := e.Value.(*V); ok {
			return *pointer, true
		}
	}
	return value, false
}
