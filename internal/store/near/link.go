package near

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cached/cached/internal/clock"
	"github.com/cached/cached/internal/event"
	"github.com/cached/cached/internal/guard"
	"github.com/cached/cached/internal/parallel"
	"github.com/cached/cached/internal/store"
	"github.com/cached/cached/internal/token"
)

const (
	// trustFor is how long copies are served after the last sign that evictions arrive.
	trustFor = time.Second
	// relinkAfter is the pause before a subscription or an announcement is tried again.
	relinkAfter = 100 * time.Millisecond
	// firstLinkWait lets a new cache start with a working near tier, if its server is up.
	firstLinkWait = 100 * time.Millisecond
	// maxRelinkAfter is the longest such pause, for a server that keeps refusing the subscription.
	maxRelinkAfter = 3 * time.Second
	// maxOwed bounds, in bytes, the evictions that wait to be announced. Past it, they become one of everything.
	maxOwed = 4 << 20
)

// copies is a ledger of any type.
type copies interface {
	evict(notice)
	trustUntil(clock.Time)
}

// link keeps the near tiers of a cache's instances in step. A nil link does nothing.
type link struct {
	ledger copies
	guard  *guard.Guard
	events *event.Recorder
	self   sender

	end     context.CancelFunc
	workers parallel.Group

	mu       sync.Mutex
	owed     notice
	owedSize int
	failing  bool // the last announcement failed, so writers leave theirs to repay
	wake     chan struct{}

	backoff atomic.Int64 // what the subscription's failures in a row add to relinkAfter
}

func startLink(ledger copies, g *guard.Guard, events *event.Recorder) *link {
	life, end := context.WithCancel(context.Background())
	l := &link{ledger: ledger, guard: g, events: events, self: sender{token.New(26), g.Database()}, end: end, wake: make(chan struct{}, 1)}
	ledger.trustUntil(clock.LongAgo)
	tried, done := context.WithTimeout(life, firstLinkWait)
	l.workers.Go(func() { l.listen(life, done) })
	l.workers.Go(func() { l.keepRepaying(life) })
	<-tried.Done()
	return l
}

func (l *link) close(grace time.Duration) {
	if l != nil {
		l.end()
		l.workers.Wait(grace)
	}
}

// listen applies the other instances' evictions, and trusts copies only while they arrive.
func (l *link) listen(life context.Context, tried func()) {
	down := false
	pause := func() time.Duration { return relinkAfter + time.Duration(l.backoff.Load()) }
	receive := func(message string) {
		if n, from := decodeNotice(message); from.concerns(l.self) {
			l.ledger.evict(n)
		}
	}
	alive := func() {
		l.ledger.trustUntil(clock.Now().Add(trustFor))
		tried()
		if down {
			down = false
			l.backoff.Store(0)
			l.repaySoon()
			l.events.Logger().Info("near tier is back")
		}
	}
	for again := true; again; again = clock.Sleep(life, pause()) {
		err := l.guard.Subscribe(life, l.events.Cache(), receive, alive)
		l.ledger.trustUntil(clock.LongAgo)
		tried()
		if down {
			l.backoff.Store(int64(min(pause()*3/2, maxRelinkAfter) - relinkAfter))
		} else if life.Err() == nil {
			down = true
			l.events.Logger().Warn("near tier is off until its subscription is back", "error", err)
		}
	}
}

// announce tells the others of a write: now if it can, and otherwise later.
func (l *link) announce(ctx context.Context, n notice, op store.Op) {
	if l == nil || n.empty() {
		return
	}
	l.mu.Lock()
	failing := l.failing
	l.mu.Unlock()
	if failing || !l.publish(ctx, n, op.Timeout) {
		l.owe(n)
	}
}

// owe has n announced a little later, and again until that works.
func (l *link) owe(n notice) {
	if l != nil && !n.empty() {
		l.addOwed(n)
		l.repaySoon()
	}
}

func (l *link) addOwed(n notice) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.owed = notice{append(l.owed.Keys, n.Keys...), append(l.owed.Tags, n.Tags...), l.owed.All || n.All}
	if l.owedSize += n.size(); l.owed.All || l.owedSize > maxOwed {
		l.owed = notice{All: true}
	}
}

func (l *link) repaySoon() {
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// keepRepaying backs off with the subscription: a server that refuses one mostly refuses both.
func (l *link) keepRepaying(life context.Context) {
	var retry <-chan time.Time
	for {
		select {
		case <-l.wake:
		case <-retry:
		case <-life.Done():
		}
		if !clock.Sleep(life, relinkAfter) {
			l.repay(context.WithoutCancel(life), trustFor)
			return
		}
		if retry = nil; !l.repay(life, trustFor) {
			retry = time.After(time.Duration(l.backoff.Load()))
		}
	}
}

func (l *link) repay(ctx context.Context, timeout time.Duration) (paid bool) {
	l.mu.Lock()
	n := l.owed
	l.owed, l.owedSize = notice{}, 0
	l.mu.Unlock()
	// A write that timed out may have landed after this instance filled its own copy again.
	l.ledger.evict(n)
	if paid = n.empty() || l.publish(ctx, n, timeout); !paid {
		l.addOwed(n)
	}
	return paid
}

func (l *link) publish(ctx context.Context, n notice, timeout time.Duration) bool {
	start := l.events.Start()
	var err error
	for _, message := range n.encode(l.self) {
		if err = l.guard.Publish(ctx, l.events.Cache(), message, timeout); err != nil {
			l.events.Swallowed(ctx, "near eviction", "", start, err)
			break
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failing = err != nil && ctx.Err() == nil
	return err == nil
}
