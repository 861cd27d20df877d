// Package redis is a backend on Redis, through go-redis: one server, Sentinel,
// Cluster or Ring. Importing it registers these URLs, and each with rediss in
// place of redis for TLS:
//
//	redis://user:password@host:6379/0
//	redis+cluster://a:6379,b:6379
//	redis+sentinel://a:26379,b:26379/0?master_name=main&password=secret
//
// They take go-redis's own parameters.
package redis

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/detach"
	"github.com/cached/cached/internal/line"
)

// Backend stores entries in Redis.
type Backend struct {
	offer
	client redis.UniversalClient
	close  func() error
	line   *line.Line
}

type offer = line.Offer

// New returns a backend on client, which it neither changes nor closes.
func New(client redis.UniversalClient) *Backend {
	return &Backend{client: client, close: func() error { return nil }}
}

func newOwned(client redis.UniversalClient) *Backend {
	return &Backend{client: client, close: sync.OnceValue(client.Close)}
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
	value, err := cmd.Bytes()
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

// swapScript takes the old and the new value, each behind "+" or as "-" for
// none, and the expiry in milliseconds.
var swapScript = redis.NewScript(`
local current = redis.pcall('GET', KEYS[1])
current = type(current) == 'string' and '+' .. current or '-'
if current == ARGV[2] then return 1 end
if current ~= ARGV[1] then return 0 end
if ARGV[2] == '-' or tonumber(ARGV[3]) < 0 then
	redis.call('DEL', KEYS[1])
elseif ARGV[3] == '0' then
	redis.call('SET', KEYS[1], ARGV[2]:sub(2))
else
	redis.call('SET', KEYS[1], ARGV[2]:sub(2), 'PX', ARGV[3])
end
return 1`)

// Swap implements [backend.Swapper].
func (b *Backend) Swap(ctx context.Context, key string, old, value []byte, ttl time.Duration) (swapped bool, err error) {
	millis := roundUp(ttl).Milliseconds()
	if ttl < 0 {
		millis = -1
	}
	from, to := optional(old), optional(value)
	swapped, err = call(ctx, b, func() (bool, error) {
		return swapScript.Run(ctx, b.client, []string{key}, from, to, millis).Bool()
	})
	return swapped, b.explainSize(ctx, key, len(to), err)
}

func optional(value []byte) string {
	if value == nil {
		return "-"
	}
	return "+" + string(value)
}

// Close closes the client of a backend opened from a URL.
func (b *Backend) Close() error {
	b.line.Close()
	return b.close()
}

// call runs op, and returns early if ctx ends: go-redis never interrupts a read
// for a cancellation, and by default not for a deadline either.
func call[T any](ctx context.Context, b *Backend, op func() (T, error)) (T, error) {
	value, err := detach.Do(ctx, op)
	return value, b.failed(err)
}

// failed returns the error to report for err, which may be nil.
func (b *Backend) failed(err error) error {
	if err == nil {
		return nil
	}
	var reply redis.Error
	if !errors.As(err, &reply) {
		b.suspectTopology()
	} else if command, _, ok := strings.Cut(reply.Error(), ", with args beginning with"); ok {
		return fmt.Errorf("redis: %s", command) // The arguments of a refused AUTH are the password.
	}
	return fmt.Errorf("redis: %w", err)
}

// explainSize returns ErrTooLarge in place of err, if that is why a write failed.
// It has to ask: the server hangs up on such a value, and its reply is often lost.
func (b *Backend) explainSize(ctx context.Context, key string, size int, err error) error {
	const setting, least = "proto-max-bulk-len", 1 << 20
	if err == nil || size <= least {
		return err
	}
	limit, askErr := call(ctx, b, func() (int, error) {
		node, err := b.node(ctx, key)
		if err != nil {
			return 0, err
		}
		return strconv.Atoi(node.ConfigGet(ctx, setting).Val()[setting])
	})
	if askErr == nil && size > limit {
		return fmt.Errorf("redis: value is %w for the server's %s of %d bytes", backend.ErrTooLarge, setting, limit)
	}
	return err
}
