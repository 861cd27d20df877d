package cached_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/backend"
)

func ExampleOptions_maxLoads() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://", MaxLoads: 2})
	defer kittens.Close()

	connections := make(chan struct{}, 2)
	query := func(context.Context) (string, error) {
		select {
		case connections <- struct{}{}:
			time.Sleep(time.Millisecond)
			<-connections
			return "a kitten", nil
		default:
			return "", errors.New("too many connections")
		}
	}

	// Twenty keys miss at once, and their producers take turns.
	var callers sync.WaitGroup
	for id := range 20 {
		callers.Go(func() { _, _ = kittens.GetOrElse(ctx, fmt.Sprint(id), query) })
	}
	callers.Wait()
	fmt.Println(kittens.Stats().Loads, "loads,", kittens.Stats().LoadErrors, "errors")
	// Output: 20 loads, 0 errors
}

func ExampleOptions_softTimeout() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{
		URL: "memory://", StaleIfError: time.Hour, SoftTimeout: 10 * time.Millisecond, Logger: slog.New(slog.DiscardHandler),
	})
	defer kittens.Close()
	_ = kittens.Set(ctx, "tom", "Old Tom", cached.Expire(time.Millisecond))
	time.Sleep(time.Millisecond)

	answer := make(chan string, 1)
	slowOrigin := func(context.Context) (string, error) { return <-answer, nil }

	kitten, info, err := kittens.GetOrElseInfo(ctx, "tom", slowOrigin)
	fmt.Println(kitten, err, info.Source)

	// The load has gone on. This caller chooses to wait for it.
	answer <- "New Tom"
	fmt.Println(kittens.GetOrElse(ctx, "tom", slowOrigin, cached.SoftTimeout(0)))
	// Output:
	// Old Tom <nil> fallback
	// New Tom <nil>
}

// failingServer is a server that can be switched off.
type failingServer struct {
	backend.Backend
	down atomic.Bool
}

var errServerDown = errors.New("connection refused")

func (s *failingServer) Get(ctx context.Context, key string) ([]byte, bool, error) {
	if s.down.Load() {
		return nil, false, errServerDown
	}
	return s.Backend.Get(ctx, key)
}

func (s *failingServer) Set(ctx context.Context, key string, value []byte, ttl time.Duration) error {
	if s.down.Load() {
		return errServerDown
	}
	return s.Backend.Set(ctx, key, value, ttl)
}

func (s *failingServer) Delete(ctx context.Context, key string) error {
	if s.down.Load() {
		return errServerDown
	}
	return s.Backend.Delete(ctx, key)
}

func ExampleOptions_standbyFor() {
	store := &failingServer{Backend: newServer()}
	kittens := cached.MustNamed[string]("kittens", cached.Options{
		Backend: store, StandbyFor: time.Minute, Logger: slog.New(slog.DiscardHandler),
	})
	defer kittens.Close()

	// A server counts as down after a few failures in a row.
	store.down.Store(true)
	for err := error(nil); !errors.Is(err, cached.ErrUnavailable); {
		_, _, err = kittens.Get(ctx, "tom")
	}

	for range 3 {
		_, _ = kittens.GetOrElse(ctx, "tom", fetchTom)
	}
	fmt.Println(kittens.Stats().StandbyHits, "standby hits")
	// Output:
	// asking the origin
	// 2 standby hits
}

func ExampleCache_Unset_repeated() {
	store, repeated := &failingServer{Backend: newServer()}, make(chan struct{})
	kittens := cached.MustNamed[string]("kittens", cached.Options{Backend: store, Logger: slog.New(slog.DiscardHandler), Observer: cached.Observer{
		OnEvent: func(_ context.Context, event cached.Event) {
			if event.Kind == cached.EventRepeatedWrite {
				close(repeated)
			}
		},
	}})
	defer kittens.Close()
	_ = kittens.Set(ctx, "tom", "Old Tom")

	store.down.Store(true)
	fmt.Println(kittens.Unset(ctx, "tom"))

	// The cache tries again by itself, until the server is back.
	store.down.Store(false)
	<-repeated
	_, found, _ := store.Get(ctx, "kittens:tom")
	fmt.Println("on the server:", found)
	// Output:
	// cached: "kittens": unset: connection refused
	// on the server: false
}

func ExampleCache_MarkStale() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()
	_ = kittens.Set(ctx, "tom", "Old Tom")

	_ = kittens.MarkStale(ctx, "tom")

	// The reader does not wait for the refresh that it starts.
	kitten, info, _ := kittens.GetOrElseInfo(ctx, "tom", func(context.Context) (string, error) { return "New Tom", nil })
	fmt.Println(kitten, "is", info.Source)
	// Output: Old Tom is stale
}

func ExampleCache_MarkTagsStale() {
	kittens := cached.MustNamed[string]("kittens", cached.Options{URL: "memory://"})
	defer kittens.Close()
	_ = kittens.Set(ctx, "tom", "Tom", cached.Tags("owner:ann"))
	_ = kittens.Set(ctx, "tim", "Tim", cached.Tags("owner:bob"))

	_ = kittens.MarkTagsStale(ctx, "owner:ann")

	for _, key := range []string{"tom", "tim"} {
		kitten, info, _ := kittens.GetOrElseInfo(ctx, key, func(context.Context) (string, error) { return "a new kitten", nil })
		fmt.Println(kitten, "is", info.Source)
	}
	// Output:
	// Tom is stale
	// Tim is fresh
}
