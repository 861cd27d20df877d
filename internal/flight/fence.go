package flight

import (
	"context"
	"maps"
	"slices"

	"github.com/cached/cached/internal/fault"
	"github.com/cached/cached/internal/stamp"
)

// fence keeps write-backs and writes of one key from being on the wire together.
type fence struct {
	writing  map[string]int
	clearing int
	storing  map[string]chan struct{} // closed when the key's write-back ends
}

// Write runs write, which changes key. No load that began before it returns is
// stored or joined afterwards: one that began during it may have missed its value.
func (g *Group[T, P]) Write(ctx context.Context, key string, write func() error) error {
	g.mu.Lock()
	g.writing[key]++
	stored := g.storing[key]
	g.mu.Unlock()
	defer func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		if g.writing[key]--; g.writing[key] == 0 {
			delete(g.writing, key)
		}
		delete(g.flights, key)
		g.changes.Touch(key)
	}()
	return g.after(ctx, write, stored)
}

// WriteAll is Write for every key.
func (g *Group[T, P]) WriteAll(ctx context.Context, write func() error) error {
	g.mu.Lock()
	g.clearing++
	stored := slices.Collect(maps.Values(g.storing))
	g.mu.Unlock()
	defer func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		g.clearing--
		clear(g.flights)
		g.changes.TouchAll()
	}()
	return g.after(ctx, write, stored...)
}

// after runs write once the write-backs have ended, or one could land on top of it.
func (g *Group[T, P]) after(ctx context.Context, write func() error, writeBacks ...chan struct{}) error {
	for _, stored := range writeBacks {
		if stored == nil {
			continue
		}
		select {
		case <-stored:
		case <-ctx.Done():
			return ctx.Err()
		case <-g.life.Done():
			return fault.ErrClosed
		}
	}
	return write()
}

// beginStoreLocked returns nil if key is being written.
func (g *Group[T, P]) beginStoreLocked(key string) chan struct{} {
	if g.clearing > 0 || g.writing[key] > 0 || g.storing[key] != nil {
		return nil
	}
	g.storing[key] = make(chan struct{})
	return g.storing[key]
}

func (g *Group[T, P]) endStoreLocked(key string, stored chan struct{}) {
	delete(g.storing, key)
	close(stored)
	g.changes.Touch(key)
}

// Beaten reports whether t's result can no longer be stored.
func (g *Group[T, P]) Beaten(t *Ticket[T, P]) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.flights[t.Key()] != t.flight
}

// Now returns the present moment, for Changed and for comparing with a Proof's.
func (g *Group[T, P]) Now() stamp.Stamp { return g.changes.Now() }

// Tick returns a moment later than that of every caller who has joined so far.
func (g *Group[T, P]) Tick() stamp.Stamp {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.changes.Tick()
}

// Changed reports whether this process may have written key after since.
func (g *Group[T, P]) Changed(key string, since stamp.Stamp) bool {
	return g.changes.Changed(key, since)
}
