package conns

import (
	"context"
	"net"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const roundTrip = 40 * time.Millisecond

func bubble(t *testing.T, test func(*testing.T, *Watcher)) {
	synctest.Test(t, func(t *testing.T) { test(t, new(Watcher)) })
}

// dial returns a connection that has been used once. Its server answers "?", hangs up on "x" and ignores the rest.
func dial(t *testing.T, w *Watcher, addr string) net.Conn {
	client, server := net.Pipe()
	go func() {
		defer server.Close()
		for b := []byte{0}; b[0] != 'x'; {
			if _, err := server.Read(b); err != nil {
				return
			}
			if b[0] == '?' {
				time.Sleep(roundTrip)
				_, _ = server.Write(b)
			}
		}
	}()
	c := w.Watch(client, addr)
	t.Cleanup(func() { assert.NoError(t, c.Close()) })
	require.NoError(t, ask(c, "?"))
	time.Sleep(time.Millisecond)
	return c
}

func ask(c net.Conn, request string) error {
	if err := c.SetDeadline(time.Now().Add(time.Second)); err != nil {
		return err
	}
	if _, err := c.Write([]byte(request)); err != nil {
		return err
	}
	_, err := c.Read([]byte{0})
	return err
}

func TestDeadConnectionMakesTheIdleOnesToItsServerStale(t *testing.T) {
	for _, request := range []string{"ignored", "x"} {
		bubble(t, func(t *testing.T, w *Watcher) {
			dead, idle, elsewhere := dial(t, w, "a"), dial(t, w, "a"), dial(t, w, "b")
			err := ask(dead, request[:1])
			require.Error(t, err)
			if request == "ignored" {
				require.ErrorIs(t, err, context.DeadlineExceeded)
				require.ErrorIs(t, err, os.ErrDeadlineExceeded)
			}
			require.ErrorIs(t, ask(idle, "?"), ErrStale)
			require.NoError(t, ask(elsewhere, "?"))
			require.NoError(t, ask(dial(t, w, "a"), "?"))
		})
	}
}

func TestCallerWhoLeavesCountsOnlyIfAReplyIsOverdue(t *testing.T) {
	for waited, want := range map[time.Duration]error{roundTrip: nil, 2 * roundTrip: ErrStale} {
		bubble(t, func(t *testing.T, w *Watcher) {
			silent, idle, busy := dial(t, w, "a"), dial(t, w, "a"), dial(t, w, "a")
			_, err := silent.Write([]byte("i"))
			require.NoError(t, err)
			require.NoError(t, ask(busy, "?"))
			time.Sleep(waited - roundTrip)
			w.CallerLeft()
			require.ErrorIs(t, ask(idle, "?"), want)
			require.NoError(t, ask(busy, "?"))
		})
	}
}

func TestSubscriptionIsNeverIdle(t *testing.T) {
	bubble(t, func(t *testing.T, w *Watcher) {
		subscription := dial(t, w, "a")
		require.NoError(t, subscription.SetDeadline(time.Time{}))
		go func() { _, _ = subscription.Read([]byte{0}) }()
		dial(t, w, "a")
		dial(t, w, "a")
		require.Error(t, ask(dial(t, w, "a"), "x"))
		time.Sleep(2 * idleFor)
		_, err := subscription.Write([]byte("i"))
		require.NoError(t, err)
	})
}

func TestPoolShrinksAfterABurst(t *testing.T) {
	for keepIdle, want := range map[bool]int{false: minIdle, true: 10} {
		bubble(t, func(t *testing.T, w *Watcher) {
			w.KeepIdle = keepIdle
			var pool []net.Conn
			for range 10 {
				pool = append(pool, dial(t, w, "a"))
			}
			time.Sleep(idleFor / 2)
			require.NoError(t, ask(pool[0], "?"))
			time.Sleep(2 * idleFor)
			usable := 0
			for i, c := range pool {
				if err := ask(c, "?"); err == nil {
					usable++
				} else {
					require.ErrorIs(t, err, ErrStale)
					assert.NotZero(t, i, "the one used last stays")
				}
			}
			assert.Equal(t, want, usable)
		})
	}
}
