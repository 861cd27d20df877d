package guard

import (
	"cmp"
	"fmt"
	"time"

	"github.com/cached/cached/backend"
	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/ownbackend"
	"github.com/cached/cached/internal/spareclient"
)

// soloFor is how long nothing is merged after a failure on servers that cannot be told apart.
const soloFor = 10 * time.Second

// server is what the guard knows of one server.
type server struct {
	guard *Guard
	name  string // "" if the backend does not say where keys are
	spare *spareclient.Client
	breaker
	witness witness

	reads, primaryReads queue[string, backend.Result]
	writes              queue[ownbackend.Write, Swapped]
}

func (g *Guard) locate(key string) string {
	if g.locator == nil {
		return ""
	}
	return g.locator.Locate(key)
}

func (g *Guard) serverOf(key string) *server { return g.server(g.locate(key), key) }

// server returns the server of that name, which holds key.
func (g *Guard) server(name, key string) *server {
	known, ok := g.servers.Load(name)
	if !ok {
		s := &server{guard: g, name: name, spare: spareclient.Of(g.backend, key)}
		s.lastFailure.Store(int64(clock.LongAgo))
		s.lastRecovery.Store(int64(clock.LongAgo))
		s.witness.due.Store(int64(clock.LongAgo))
		s.witness.written, s.witness.emptiedAt = clock.LongAgo, clock.LongAgo
		s.lastAnswered.Store(int64(clock.LongAgo))
		s.unavailable = fmt.Errorf("%w: %s keeps failing", fault.ErrUnavailable, cmp.Or(name, "the server"))
		s.reads.init(s, g.reads)
		s.primaryReads.init(s, g.primaryReads)
		s.writes.init(s, g.writes)
		known, _ = g.servers.LoadOrStore(name, s)
	}
	return known.(*server) //nolint:forcetypeassert // Nothing else is stored.
}

// mayMerge is false while one sick server behind a user's client could hold up the others' keys.
func (s *server) mayMerge() bool {
	return s.name != "" || clock.Time(s.lastFailure.Load()).Add(soloFor) < clock.Now()
}
