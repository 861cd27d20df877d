package redis

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/cached/cached/internal/conns"
)

// sentinelWaits is how often go-redis may wait for a silent sentinel within one dial.
const sentinelWaits = 3

// hooks adapt a client that this package opened, and never a user's.
type hooks struct {
	conns         conns.Watcher
	dialer        redis.DialHook
	dialTimeout   time.Duration
	loneUser      bool
	demotion      *demotion // nil unless the client is of a single server
	asksSentinels bool      // a dial starts by asking where the master is
}

func (t target) newHooks(dialTimeout time.Duration, keepIdle bool) *hooks {
	return &hooks{
		conns:       conns.Watcher{KeepIdle: keepIdle},
		dialer:      redis.NewDialer(&redis.Options{DialTimeout: dialTimeout, TLSConfig: t.tls}),
		dialTimeout: dialTimeout,
		loneUser:    t.loneUser,
	}
}

// dial is for connections that no hook sees: those to sentinels, and those that a pool makes as it starts.
// It is not used for the rest, because go-redis retries a dead node for longer if it has a Dialer.
func (h *hooks) dial(ctx context.Context, network, addr string) (net.Conn, error) {
	return h.watched(h.dialer)(ctx, network, addr)
}

func (h *hooks) watched(dial redis.DialHook) redis.DialHook {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		era := h.demotion.updateEra() // From before the name is resolved.
		c, err := dial(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return h.conns.WatchUntil(c, addr, func() bool { return h.demotion.updateEra() != era }), nil
	}
}

func (h *hooks) install(node *redis.Client) { node.AddHook(nodeHook{h, node}) }

// nodeHook sees each command to one server, those of a connection's handshake too.
type nodeHook struct {
	*hooks
	node *redis.Client
}

func (h nodeHook) DialHook(next redis.DialHook) redis.DialHook {
	if !h.asksSentinels || h.dialTimeout <= 0 {
		return h.watched(next)
	}
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		// go-redis keeps a silent sentinel if the dial's time is up before the sentinel's.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), sentinelWaits*h.dialTimeout)
		defer cancel()
		return next(ctx, network, addr)
	}
}

func (h nodeHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		name := cmd.Name()
		if name == "hello" && h.node.Options().Protocol == 2 {
			return errNoHello
		}
		err := h.send(ctx, name, func(ctx context.Context) error { return next(ctx, cmd) })
		if err == nil {
			h.demotion.saw(cmd)
		}
		if name == "auth" && h.loneUser && wantsNoPassword(err) {
			return nil
		}
		return err
	}
}

func (h nodeHook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		silent, _ := ctx.Value(silentNodes{}).(*sync.Map)
		if silent != nil {
			if err, ok := silent.Load(h.node); ok {
				return err.(error) //nolint:forcetypeassert // Nothing else is stored.
			}
		}
		err := h.send(ctx, cmds[0].Name(), func(ctx context.Context) error { return next(ctx, cmds) })
		if err == nil || isReply(err) {
			h.demotion.saw(cmds...)
		}
		if silent != nil && errors.Is(err, context.DeadlineExceeded) {
			silent.Store(h.node, err)
		}
		return err
	}
}

// silentNodes is the key of a context value that has, by node, the timeouts of one pipeline.
// A Cluster client would wait for a node's handshake again for each redirect that it allows.
type silentNodes struct{}

// writing is the key of a context value that tells a handshake that a write will follow it.
type writing struct{}

// send runs the command called name, or a pipeline that starts with it.
func (h nodeHook) send(ctx context.Context, name string, next func(context.Context) error) error {
	switch name {
	case "hello", "auth", "select", "readonly", "client":
		return h.handshake(ctx, next)
	case "get", "mget", "ping":
	default:
		ctx = context.WithValue(ctx, writing{}, true)
	}
	defer context.AfterFunc(ctx, h.conns.CallerLeft)()
	for {
		if err := next(ctx); !errors.Is(err, conns.ErrStale) {
			return err
		}
	}
}

// handshake keeps a write from going out after its caller has left, when it could undo a later one.
// go-redis then drops the connection, so another is set up for the next caller.
func (h nodeHook) handshake(ctx context.Context, next func(context.Context) error) error {
	err := next(ctx)
	if ctx.Err() == nil || ctx.Value(writing{}) == nil || (err != nil && !isReply(err)) {
		return err
	}
	go h.node.Ping(context.Background()) //nolint:gosec // It is nobody's call, and no write follows it.
	return ctx.Err()
}

func wantsNoPassword(err error) bool {
	return isReply(err) && !redis.HasErrorPrefix(err, "WRONGPASS") && !redis.HasErrorPrefix(err, "invalid password")
}

func isReply(err error) bool {
	_, ok := errors.AsType[redis.Error](err)
	return ok
}

// errNoHello makes go-redis go on as it does with a server that has no HELLO.
// RESP2 needs none, and twemproxy hangs up on it.
const errNoHello = refusal("ERR HELLO was not sent")

type refusal string

func (r refusal) Error() string { return string(r) }
func (refusal) RedisError()     {}
