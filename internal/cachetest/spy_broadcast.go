package cachetest

import (
	"context"
	"time"
)

// link is one subscription to a Spy.
type link struct {
	channel string
	receive func(string)
	cut     context.CancelCauseFunc
	silent  bool
}

// Publish implements [backend.Broadcaster]. It delivers before it returns.
func (s *Spy) Publish(_ context.Context, channel, message string) error {
	return s.do(OpPublish, func() error {
		s.eachLink(func(l *link) {
			if l.channel == channel && !l.silent {
				l.receive(message)
			}
		})
		return nil
	})
}

// Subscribe implements [backend.Broadcaster].
func (s *Spy) Subscribe(ctx context.Context, channel string, receive func(string), alive func()) error {
	ctx, cut := context.WithCancelCause(ctx)
	own := &link{channel: channel, receive: receive, cut: cut}
	s.mu.Lock()
	s.links[own] = true
	s.mu.Unlock()
	for {
		s.eachLink(func(l *link) {
			if l == own && !l.silent {
				alive()
			}
		})
		select {
		case <-time.After(200 * time.Millisecond):
		case <-ctx.Done():
			s.mu.Lock()
			defer s.mu.Unlock()
			delete(s.links, own)
			return context.Cause(ctx)
		}
	}
}

// SilenceLinks makes the present subscriptions hear nothing more, without ending them.
func (s *Spy) SilenceLinks() { s.eachLink(func(l *link) { l.silent = true }) }

// CutLinks ends the present subscriptions.
func (s *Spy) CutLinks() {
	s.eachLink(func(l *link) {
		l.silent = true
		l.cut(ErrBackend)
	})
}

func (s *Spy) eachLink(f func(*link)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for l := range s.links {
		f(l)
	}
}
