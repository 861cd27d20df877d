package flight

import (
	"github.com/cached/cached/internal/stamp"
)

// Proof is what a running producer's result depends on. The fence sees only
// this process's writes; by a proof, a caller can tell that another's has
// overtaken a load, before it joins. A proof never changes.
type Proof[P any] struct {
	Facts P
	Since stamp.Stamp // callers from before this moment are older than the producer, and need no proof
}

// Prove sets the proof of t, just before its producer starts.
func (g *Group[T, P]) Prove(t *Ticket[T, P], facts P) *Proof[P] {
	g.mu.Lock()
	defer g.mu.Unlock()
	t.proof, t.resigned = &Proof[P]{Facts: facts, Since: g.changes.Tick()}, false
	return t.proof
}

// Resign marks t as done with what its proof rests on, and returns the facts of
// those in its flight that are not. The proof stays, for as long as t can serve a caller.
func (g *Group[T, P]) Resign(t *Ticket[T, P]) (others []P) {
	g.mu.Lock()
	defer g.mu.Unlock()
	t.resigned = true
	for _, other := range t.flight.running {
		if other.proof != nil && !other.resigned {
			others = append(others, other.proof.Facts)
		}
	}
	return others
}

// Proofs returns the proofs of the flight that a caller of key would join.
func (g *Group[T, P]) Proofs(key string) []*Proof[P] {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.flights[key].proofs()
}

// Disprove closes the flight of key to later callers, and keeps its result from
// being stored, if it still rests on proof.
func (g *Group[T, P]) Disprove(key string, proof *Proof[P]) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, p := range g.flights[key].proofs() {
		if p == proof {
			delete(g.flights, key)
		}
	}
}

// DisproveFunc is Disprove for every flight with facts that match. match runs under a lock.
func (g *Group[T, P]) DisproveFunc(match func(facts P) bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	for key, f := range g.flights {
		for _, p := range f.proofs() {
			if match(p.Facts) {
				delete(g.flights, key)
			}
		}
	}
}

func (f *flight[T, P]) proofs() (proofs []*Proof[P]) {
	if f == nil {
		return nil
	}
	for _, t := range f.running {
		if t.proof != nil {
			proofs = append(proofs, t.proof)
		}
	}
	return proofs
}
