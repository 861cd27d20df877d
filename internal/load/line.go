package load

import (
	"hash/maphash"
	"slices"
	"sync"
)

var seed = maphash.MakeSeed()

// shard has the lines of some keys. Keys in different shards share no lock.
type shard struct {
	mu    sync.Mutex
	lines map[string]*line
	grown bool // a map never shrinks, so one that has been large is dropped once it is empty
}

// line is all that is under way for one key. Its shard's lock guards it, and every method needs that.
type line struct {
	engine *Engine
	shard  *shard
	key    string

	flights   []*flight // oldest first; only the last takes new waiters
	abandoned int       // producers that still work under MaxLoads, although their runs are over
	urgent    bool      // a producer has waited for it, so its loads may borrow places
}

func (e *Engine) shardOf(key string) *shard {
	return &e.shards[maphash.String(seed, key)%uint64(len(e.shards))]
}

// eachLine calls visit with each line, locked.
func (e *Engine) eachLine(visit func(*line)) {
	for i := range e.shards {
		s := &e.shards[i]
		s.mu.Lock()
		for _, l := range s.lines {
			visit(l)
		}
		s.mu.Unlock()
	}
}

// lineLocked returns the line of key, and makes it if there is none.
func (s *shard) lineLocked(e *Engine, key string) *line {
	if l := s.lines[key]; l != nil {
		return l
	}
	if s.lines == nil {
		s.lines = map[string]*line{}
	}
	l := &line{engine: e, shard: s, key: key}
	s.lines[key] = l
	s.grown = s.grown || len(s.lines) > 8
	return l
}

// newest returns the last flight of l, which may be nil, or nil.
func (l *line) newest() *flight {
	if l == nil || len(l.flights) == 0 {
		return nil
	}
	return l.flights[len(l.flights)-1]
}

func (l *line) openFlight() *flight {
	f := &flight{line: l}
	l.flights = append(l.flights, f)
	return f
}

// runs yields the runs of every flight.
func (l *line) runs(yield func(*run) bool) {
	for _, f := range l.flights {
		for _, r := range f.runs {
			if !yield(r) {
				return
			}
		}
	}
}

// advance follows any change to the line. It cancels the runs that are of no use
// any more, starts those that may start now, and drops what has ended.
func (l *line) advance() {
	for _, f := range l.flights {
		f.cancelUseless()
	}
	for _, f := range l.flights {
		f.promote()
	}
	l.flights = slices.DeleteFunc(l.flights, (*flight).ended)
	if s := l.shard; len(l.flights) == 0 && l.abandoned == 0 && s.lines[l.key] == l {
		delete(s.lines, l.key)
		if s.grown && len(s.lines) == 0 {
			s.lines = nil
			s.grown = false
		}
	}
}

// crowded reports whether the key has as many loads as MaxLoads lets one key have.
func (l *line) crowded() bool {
	if l.engine.limit == nil {
		return false
	}
	loads := l.abandoned
	for range l.runs {
		loads++
	}
	return loads >= max(2, l.engine.Hold.Fetches)
}
