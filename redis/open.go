package redis

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/dsn"
	"github.com/cached/cached/internal/refcount"
	"github.com/cached/cached/internal/spareclient"
)

func init() {
	for _, scheme := range []string{"redis", "rediss", "valkey", "valkeys"} {
		for _, topology := range []string{"", "+cluster", "+sentinel"} {
			backend.Register(scheme+topology, open)
		}
	}
}

var openPools refcount.Table[identity, *pool]

func open(rawURL string) (backend.Backend, error) {
	t, err := dsn.Parse(rawURL, parse)
	if err != nil {
		return nil, fmt.Errorf("redis: %s", strings.TrimPrefix(err.Error(), "redis: "))
	}
	p, release := openPools.Acquire(t.identity, t.connect)
	life, end := context.WithCancel(context.Background())
	b := &Backend{pool: p, life: life, close: func() error {
		end()
		if !release() {
			return nil
		}
		p.spare.Close()
		if p.demotion != nil {
			p.releaseDemotion()
		}
		return p.client.Close()
	}}
	b.offer = spareclient.NewOffer(b, func(string) *spareclient.Client { return p.spare })
	return b, nil
}

// noMaintenance turns off a handshake that most servers refuse, and go-redis then logs.
func noMaintenance() *maintnotifications.Config {
	return &maintnotifications.Config{Mode: maintnotifications.ModeDisabled}
}

func (t target) single() (func() *pool, error) {
	opts, err := redis.ParseURL(t.plain)
	if err != nil {
		return nil, err
	}
	opts.TLSConfig = t.tls
	connect := func(opts redis.Options, d *demotion) *redis.Client {
		minIdle := opts.MinIdleConns > 0 || opts.PipelineMinIdleConns > 0
		h := t.newHooks(opts.DialTimeout, minIdle)
		h.demotion = d
		opts.Limiter = d
		opts.MaintNotificationsConfig = noMaintenance()
		if minIdle {
			opts.Dialer = h.dial
		}
		client := redis.NewClient(&opts)
		h.install(client)
		return client
	}
	single := *opts
	single.PoolSize = 1
	single.MinIdleConns = 0
	single.PipelineMinIdleConns = 0
	return func() *pool {
		p := new(pool)
		p.demotion, p.releaseDemotion = demotions.Acquire(opts.Addr, func() *demotion { return new(demotion) })
		p.client = connect(*opts, p.demotion)
		p.spare = spareclient.New(func() backend.Backend {
			b := New(connect(single, p.demotion))
			b.close = b.client.Close
			b.beside = p
			return b
		})
		return p
	}, nil
}

func (t target) cluster() (func() *pool, error) {
	opts, err := redis.ParseClusterURL(t.plain)
	if err != nil {
		return nil, err
	}
	opts.TLSConfig = t.tls
	opts.MaintNotificationsConfig = noMaintenance()
	return func() *pool {
		minIdle := opts.MinIdleConns > 0 || opts.PipelineMinIdleConns > 0
		h := t.newHooks(opts.DialTimeout, minIdle)
		if minIdle {
			opts.Dialer = h.dial
		}
		client := redis.NewClusterClient(opts)
		client.OnNewNode(h.install)
		return &pool{client: client}
	}, nil
}

func (t target) sentinel() (func() *pool, error) {
	opts, err := redis.ParseFailoverURL(t.plain)
	if err != nil {
		return nil, err
	}
	if opts.MasterName == "" {
		return nil, errors.New("parameter master_name is missing")
	}
	t.loneUser = false // It is about the sentinels' password, and hooks see only the data's.
	opts.TLSConfig = t.tls
	return func() *pool {
		minIdle := opts.MinIdleConns > 0 || opts.PipelineMinIdleConns > 0
		h := t.newHooks(opts.DialTimeout, minIdle)
		opts.Dialer = h.dial
		if !minIdle { // Such a pool is dialling by the time that the client is made.
			defer hurrySentinels(opts)
		}
		// Only the Cluster client tells reads from writes: the plain one would send both to a replica.
		if opts.RouteByLatency || opts.RouteRandomly || opts.ReplicaOnly {
			client := redis.NewFailoverClusterClient(opts)
			client.OnNewNode(h.install)
			return &pool{client: client, database: strconv.Itoa(opts.DB)}
		}
		h.asksSentinels = true
		client := redis.NewFailoverClient(opts)
		h.install(client)
		return &pool{client: client}
	}, nil
}

// hurrySentinels shortens the wait for a sentinel's reply. go-redis has one timeout for sentinels
// and data, but copies the data's when it makes the client, and the sentinels' when it first dials.
func hurrySentinels(opts *redis.FailoverOptions) {
	if opts.DialTimeout > 0 {
		opts.ReadTimeout = min(opts.ReadTimeout, opts.DialTimeout/sentinelWaits)
	}
}
