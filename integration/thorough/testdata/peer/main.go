// Command peer is one instance of a service. It uses only the first release's API, so it builds against
// each release and against today's code. It answers each JSON request on its input with one reply.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"log"
	"os"
	"sync/atomic"
	"time"

	"github.com/cached/cached"
	"github.com/cached/cached/codec"
	"github.com/cached/cached/codec/cbor"
	"github.com/cached/cached/codec/fastjson"
	_ "github.com/cached/cached/memcached"
	_ "github.com/cached/cached/redis"
)

type request struct {
	Op, Key, Type, Codec string
	Cache                string // tells the peer's caches apart, if it has several
	Options              json.RawMessage
	Value                json.RawMessage // none means that the producer finds nothing
	Keys, Tags, LateTags []string
	FreshFor             time.Duration
	Held                 bool     // the producer waits for "release"
	Reads                *request // the producer makes it with its own context, and returns its value
	Mode                 string
}

// server answers the requests to one cache.
type server func(context.Context, request) reply

type reply struct {
	Value       any
	Source, Err string
	Producers   int64
	Stats       cached.Stats
}

type owner struct {
	Name string
	Pets map[string]int
}

type kitten struct {
	Name   string
	Weight float64
	Owners []owner
}

type chippedKitten struct {
	Name   string
	Weight float64
	Owners []owner
	Chip   int
}

var (
	codecs = map[string]codec.Codec{"json": codec.JSON, "raw": codec.Raw, "cbor": cbor.Codec, "fastjson": fastjson.Codec}
	types  = map[string]func(string, cached.Options) server{
		"": open[string], "kitten": open[kitten], "chipped": open[chippedKitten],
	}
	caches  = map[string]server{}
	setMode func(cache any, mode string) error // nil in a release that has no modes
)

func main() {
	in, out := json.NewDecoder(os.Stdin), json.NewEncoder(os.Stdout)
	for r := (request{}); in.Decode(&r) == nil; r = (request{}) {
		if r.Op == "open" {
			opts := cached.Options{Codec: codecs[r.Codec]}
			must(json.Unmarshal(r.Options, &opts))
			caches[r.Cache] = types[r.Type](r.Key, opts)
			r.Op = "stats"
		}
		must(out.Encode(caches[r.Cache](context.Background(), r)))
	}
}

func must(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// newer is what the first release lacks.
type newer interface {
	UnsetMany(context.Context, ...string) error
	MarkStale(context.Context, ...string) error
	MarkTagsStale(context.Context, ...string) error
}

func open[V any](name string, opts cached.Options) server {
	c, err := cached.New[V](name, opts)
	must(err)
	release, started := make(chan struct{}), make(chan reply, 1)
	var producers atomic.Int64
	return func(ctx context.Context, r request) reply {
		var value V
		if r.Value != nil {
			must(json.Unmarshal(r.Value, &value))
		}
		opts := []cached.Option{cached.Tags(r.Tags...)}
		if r.FreshFor > 0 {
			opts = append(opts, cached.FreshFor(r.FreshFor))
		}
		load := func() reply {
			got, info, err := c.GetOrElseInfo(ctx, r.Key, func(ctx context.Context) (V, error) {
				if producers.Add(1); r.Held {
					<-release
				}
				if r.LateTags != nil {
					cached.Override(ctx, cached.Tags(r.LateTags...))
				}
				if r.Reads != nil {
					return caches[r.Reads.Cache](ctx, *r.Reads).Value.(V), nil
				}
				if r.Value == nil {
					return value, cached.ErrNotFound
				}
				return value, nil
			}, opts...)
			if errors.Is(err, cached.ErrNotFound) {
				return reply{Value: "not found", Source: info.Source.String()}
			} else if err != nil {
				return ended(err)
			}
			return reply{Value: got, Source: info.Source.String()}
		}
		switch r.Op {
		case "load":
			return load()
		case "start":
			go func() { started <- load() }()
		case "release":
			close(release)
		case "result":
			return <-started
		case "get":
			got, found, err := c.Get(ctx, r.Key)
			if !found {
				return ended(err)
			}
			return reply{Value: got}
		case "set":
			return ended(c.Set(ctx, r.Key, value, opts...))
		case "unset":
			return ended(c.Unset(ctx, r.Key))
		case "unset many":
			return ended(any(c).(newer).UnsetMany(ctx, r.Keys...))
		case "invalidate":
			return ended(c.InvalidateTags(ctx, r.Tags...))
		case "clear":
			return ended(c.Clear(ctx))
		case "mark":
			return ended(any(c).(newer).MarkStale(ctx, r.Key))
		case "mark tags":
			return ended(any(c).(newer).MarkTagsStale(ctx, r.Tags...))
		case "set mode":
			return ended(setMode(c, r.Mode))
		case "stats":
		default:
			log.Fatal("no such request: ", r.Op)
		}
		return reply{Producers: producers.Load(), Stats: c.Stats()}
	}
}

func ended(err error) reply {
	if err != nil {
		return reply{Err: err.Error()}
	}
	return reply{}
}
