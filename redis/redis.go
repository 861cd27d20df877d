// Package redis is a backend on Redis, through go-redis: one server, Sentinel,
// Cluster or Ring. Importing it registers these URLs, and each with rediss in
// place of redis for TLS, or with valkey or valkeys:
//
//	redis://user:password@host:6379/0
//	redis:///run/redis.sock
//	redis+cluster://a:6379,b:6379
//	redis+sentinel://a:26379,b:26379/0?master_name=main&password=secret
//
// They take go-redis's own parameters.
package redis

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/detach"
	"github.com/cached/cached/internal/refcount"
	"github.com/cached/cached/internal/spareclient"
)

// Backend stores entries in Redis.
type Backend struct {
	offer
	*pool
	life  context.Context // it ends when a backend opened from a URL is closed
	close func() error
}

type offer = spareclient.Offer

// pool is what the backends opened from one URL share.
type pool struct {
	client   redis.UniversalClient
	spare    *spareclient.Client
	feeds    refcount.Table[*redis.Client, *feed] // by nodeID
	evalOnly atomic.Bool
	database string // its number, where the client does not show it

	// These are for a client of a single server.
	bulky           atomic.Bool // the last batch had large values
	slotted         atomic.Bool // it has turned out to be in cluster mode
	beside          *pool       // for a spare, the pool that it stands beside
	demotion        *demotion   // nil for a user's client
	releaseDemotion func() bool
}

// New returns a backend on client, which it neither changes nor closes.
// Caches that are given the same backend share its subscription.
func New(client redis.UniversalClient) *Backend {
	return &Backend{pool: &pool{client: client}, life: context.Background(), close: func() error { return nil }}
}

// Get implements [backend.Backend].
func (b *Backend) Get(ctx context.Context, key string) (value []byte, found bool, err error) {
	r, err := call(ctx, b, func() (backend.Result, error) {
		r := resultOf(b.client.Get(ctx, key))
		return r, r.Err
	})
	return r.Value, r.Found, err
}

// resultOf takes a key of another Redis type for a missing one, as MGET does.
func resultOf(cmd *redis.StringCmd) backend.Result {
	return resultOfReply(cmd.Bytes())
}

func resultOfReply(value []byte, err error) backend.Result {
	switch {
	case err == nil:
		return backend.Result{Value: value, Found: true}
	case errors.Is(err, redis.Nil), redis.HasErrorPrefix(err, "WRONGTYPE"):
		return backend.Result{}
	default:
		return backend.Result{Err: err}
	}
}

// Set implements [backend.Backend].
func (b *Backend) Set(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	value = detach.Own(ctx, value)
	_, err := call(ctx, b, func() (bool, error) { return true, set(ctx, b.client, key, value, ttl).Err() })
	return b.explainSize(ctx, key, len(value), err)
}

func set(ctx context.Context, c redis.Cmdable, key string, value []byte, ttl time.Duration) redis.Cmder {
	if ttl < 0 {
		return c.Del(ctx, key) // go-redis would keep the key for ever, or keep its old expiry.
	}
	return c.Set(ctx, key, value, roundUp(ttl))
}

// roundUp rounds ttl up to Redis's unit, where go-redis rounds down.
func roundUp(ttl time.Duration) time.Duration {
	return max(ttl, (ttl + time.Millisecond - 1).Truncate(time.Millisecond))
}

// Delete implements [backend.Backend].
func (b *Backend) Delete(ctx context.Context, key string) error {
	return b.Set(ctx, key, nil, -1)
}

// swapScript takes the expiry in milliseconds, the new value and the old one.
// An empty expiry stands for no new value, and a missing argument for no old one.
var swapScript = redis.NewScript(`
local millis, value, old = ARGV[1], ARGV[2], ARGV[3]
if millis == '' then value = nil end
local current = redis.pcall('GET', KEYS[1])
if type(current) ~= 'string' then current = nil end
if current == value then return 1 end
if current ~= old then return 0 end
if millis == '' or millis == '-1' then redis.call('DEL', KEYS[1])
elseif millis == '0' then redis.call('SET', KEYS[1], value)
else redis.call('SET', KEYS[1], value, 'PX', millis) end
return 1`)

func swapArguments(old, value []byte, ttl time.Duration) []any {
	arguments := []any{roundUp(ttl).Milliseconds(), value, old}
	if value == nil {
		arguments[0] = ""
	} else if ttl < 0 {
		arguments[0] = -1
	}
	if old == nil {
		return arguments[:2]
	}
	return arguments
}

// Swap implements [backend.Swapper].
func (b *Backend) Swap(ctx context.Context, key string, old, value []byte, ttl time.Duration) (bool, error) {
	arguments := swapArguments(detach.Own(ctx, old), detach.Own(ctx, value), ttl)
	swapped, err := call(ctx, b, func() (bool, error) { return b.runSwap(ctx, key, arguments...).Bool() })
	return swapped, b.explainSize(ctx, key, len(value), err)
}

// runSwap names the script by its hash, unless the server lacks it or lets this user run only EVAL.
func (b *Backend) runSwap(ctx context.Context, key string, args ...any) *redis.Cmd {
	keys := []string{key}
	refused := b.evalOnly.Load()
	if !refused {
		cmd := swapScript.EvalSha(ctx, b.client, keys, args...)
		refused = redis.HasErrorPrefix(cmd.Err(), "NOPERM") || redis.HasErrorPrefix(cmd.Err(), "unknown command")
		if !refused && !redis.HasErrorPrefix(cmd.Err(), "NOSCRIPT") {
			return cmd
		}
	}
	cmd := swapScript.Eval(ctx, b.client, keys, args...)
	if refused && cmd.Err() == nil {
		b.evalOnly.Store(true) // It was the command that was refused, and not the key.
	}
	return cmd
}

// Close closes the client of a backend opened from a URL, unless another one shares it.
func (b *Backend) Close() error { return b.close() }

// call runs op, and returns early if ctx ends: go-redis never interrupts a read
// for a cancellation, and by default not for a deadline either.
func call[T any](ctx context.Context, b *Backend, op func() (T, error)) (T, error) {
	if b.life.Err() != nil {
		var none T
		return none, redis.ErrClosed
	}
	value, err := detach.Do(ctx, op)
	return value, b.failed(err)
}

// failed returns the error to report for err, which may be nil.
func (b *Backend) failed(err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, redis.ErrPoolTimeout) {
		err = fmt.Errorf("no free connection: %w: %w", err, os.ErrDeadlineExceeded)
	}
	if reply, ok := errors.AsType[redis.Error](err); ok {
		if command, _, hasArgs := strings.Cut(reply.Error(), ", with args beginning with"); hasArgs {
			return fmt.Errorf("redis: %s", command) // The arguments of a refused AUTH are the password.
		}
	} else {
		b.suspectTopology()
	}
	if _, single := b.client.(*redis.Client); single && redis.HasErrorPrefix(err, "MOVED ") {
		return fmt.Errorf("redis: %w: %s", err, useCluster)
	}
	return fmt.Errorf("redis: %w", err)
}
