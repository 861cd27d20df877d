package backendtest

import (
	"context"
	"strconv"

	"github.com/cached/cached/backend"
)

// subscription is a call of Subscribe that runs beside a check.
type subscription struct {
	messages chan string
	signs    chan bool // of life
	ended    chan error
	cancel   context.CancelFunc
}

// subscribe returns once the subscription has shown that it is alive.
func (s *suite) subscribe(b backend.Broadcaster, channel string) *subscription {
	ctx, cancel := context.WithCancel(s.Context())
	sub := &subscription{make(chan string, 100), make(chan bool, 1), make(chan error, 1), cancel}
	go func() {
		sub.ended <- b.Subscribe(ctx, channel,
			func(message string) { offer(sub.messages, message) },
			func() { offer(sub.signs, true) })
	}()
	receive(s, sub.signs, "the first sign of life")
	return sub
}

func offer[T any](c chan<- T, value T) {
	select {
	case c <- value:
	default:
	}
}

// broadcasts subscribes on both, which may be one instance, and publishes on each in turn.
func broadcasts(s *suite, one, other backend.Broadcaster) {
	channel := s.prefix + "{a} *"
	subs := []*subscription{s.subscribe(one, channel), s.subscribe(other, channel)}
	messages := []string{"one", "one", "\x00\xff\r\n", ""}
	for i := range 20 {
		messages = append(messages, strconv.Itoa(i))
	}
	for _, from := range []backend.Broadcaster{other, one} {
		s.must(from.Publish(s.Context(), channel+"2", "for another channel"))
		for _, message := range messages {
			s.must(from.Publish(s.Context(), channel, message))
		}
		for _, sub := range subs {
			for _, message := range messages {
				if got := receive(s, sub.messages, "a message"); got != message {
					s.Fatalf("received %q, want %q", got, message)
				}
			}
		}
		// One subscriber leaves, which must not end the other's messages.
		leaving := subs[0]
		receive(s, leaving.signs, "another sign of life")
		leaving.cancel()
		subs = subs[1:]
		if receive(s, leaving.ended, "the end of Subscribe") == nil {
			s.Error("Subscribe ended with no error")
		}
	}
}
